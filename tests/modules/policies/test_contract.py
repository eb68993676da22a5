"""What every policy guarantees, even when subclassed or hooked, checked against autograd."""

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal
from torch.nn.utils import parametrize
from torch.nn.utils import prune as torch_prune

from qrkhs.circuits import prepare_distribution, probabilities
from qrkhs.envs import TabularMDP, make_env
from qrkhs.modules import (
    DeterministicPolicy,
    GaussianPolicy,
    NetworkPolicy,
    SoftmaxPolicy,
    make_policy,
    prune,
)
from qrkhs.modules.policies import gradients
from qrkhs.modules.policies.registry import POLICIES
from qrkhs.oracles import ReinforceOracle, ValueOracle
from qrkhs.trainers import CQRAC, DCQRAC, Reinforce, ThinCentres
from tests.support import autograd_gradient, close, flat_gradient, randn, random_mdp, refused

STATES, ACTIONS = torch.arange(16) // 4, torch.arange(16) % 4
KINDS = [*POLICIES.classes.values(), NetworkPolicy, DeterministicPolicy]


def network(inputs, outputs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(inputs, 3), nn.Tanh(), nn.Linear(3, outputs))


def build(kind, env, **options):
    if issubclass(kind, NetworkPolicy | DeterministicPolicy):
        width = (
            env.spaces.action_dim
            if issubclass(kind, DeterministicPolicy)
            else len(env.spaces.actions)
        )
        return kind(env, network(env.spaces.state_dim, width))
    return kind(env, simulator="closed-form", **options)


def perturbed(policy):
    for i, parameter in enumerate(policy.trainable()):
        parameter.data += 0.4 * randn(parameter.numel(), seed=i).view_as(parameter)
    return policy


def bent(outputs, listed):
    return (3 * outputs).softmax(-1) if listed else outputs.tanh()


class Cube(nn.Module):
    def forward(self, weights):
        return weights + weights**3


def unchanged(kind, env, **options):
    return build(kind, env, **options)


def overridden(kind, env, **options):
    class Mine(kind):
        def forward(self, states):
            return bent(super().forward(states), self.spaces.actions is not None)

    return build(Mine, env, **options)


def extended(kind, env, **options):
    class Mine(kind):
        def forward(self, states):
            return bent(super().forward(states) * self.gain, self.spaces.actions is not None)

    policy = build(Mine, env, **options)
    policy.gain = nn.Parameter(torch.ones((), dtype=torch.float64))
    return policy


def hooked(kind, env, **options):
    policy = build(kind, env, **options)
    policy.register_forward_hook(lambda _, __, out: bent(out, env.spaces.actions is not None))
    return policy


def parametrised(kind, env, **options):
    policy = build(kind, env, **options)
    path, _, name = next(n for n, p in policy.named_parameters() if p.requires_grad).rpartition(".")
    parametrize.register_parametrization(policy.get_submodule(path), name, Cube())
    return policy


CHANGES = [unchanged, overridden, extended, hooked, parametrised]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", KINDS)
def test_contract_on_a_finite_mdp(kind, change, control):
    policy = perturbed(change(kind, control))
    table, vectors = policy.probabilities(), control.spaces.states
    truth = autograd_gradient(control, policy)
    close(ReinforceOracle(control, policy).mean(), truth)
    scores = policy.all_scores().dense()
    close(scores[6], flat_gradient(table[1, 2].log(), policy))
    close(policy.scores(vectors[STATES], ACTIONS).dense(), scores)

    for states in (STATES, vectors[STATES]):
        close(policy.log_prob(states, ACTIONS), table.log().flatten())
        close(policy.distribution(states).log_prob(ACTIONS), table.log().flatten())
    close(flat_gradient(policy.log_prob(vectors[1], 2), policy), scores[6])
    close(policy.log_prob(vectors[:, None], torch.arange(4)), table.log())
    close(policy(vectors[2]), table[2])
    close(policy(vectors.view(2, 2, 2)), table.view(2, 2, 4))
    entropy = -(table * table.log()).sum(1)
    close(flat_gradient(policy.entropy(3), policy), flat_gradient(entropy[3], policy))

    everywhere = prepare_distribution(torch.full((4,), 0.25), "state").then(policy.circuit())
    close(4 * probabilities(everywhere, "state", "action"), table, 1e-5)
    oracle = ValueOracle(control, policy)
    step = 1e-6 * truth / truth.norm()
    values = oracle.values(torch.stack([oracle.point + step, oracle.point - step]))
    close((values[0] - values[1]) / 2e-6, truth.norm(), 1e-7)

    fresh = change(kind, control)
    fresh.load_state_dict(policy.state_dict())
    close(fresh.probabilities(), table)


@pytest.fixture(scope="module")
def pendulum():
    return make_env("Pendulum-v1")


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", [GaussianPolicy, DeterministicPolicy])
def test_contract_with_continuous_actions(kind, change, pendulum, generator):
    policy, states = perturbed(change(kind, pendulum, centres=5)), randn(6, 3)
    close(policy.sample(states, generator, greedy=True), policy(states))
    actions, gaussian = randn(6, 1, seed=1), MultivariateNormal(policy(states), policy.covariance)
    close(policy.log_prob(states, actions), gaussian.log_prob(actions))
    close(policy.log_prob(states[0], actions[0]), gaussian.log_prob(actions)[0])
    close(policy.entropy(states), gaussian.entropy())
    expected = [flat_gradient(each, policy) for each in gaussian.log_prob(actions)]
    close(policy.scores(states, actions).dense(), torch.stack(expected))
    expected = [flat_gradient(each, policy) for each in (policy(states) * actions).sum(1)]
    close(policy.pullback(states, actions).dense(), torch.stack(expected))


class Clamped(GaussianPolicy):
    """Equals its parent for small weights, so a check near the initial point would miss it."""

    def mean(self, states):
        return super().mean(states).clamp(-5, 5)


class Masked(SoftmaxPolicy):
    def forward(self, states):
        allowed = super().forward(states) * torch.tensor([1, 1, 0, 1])
        return allowed / allowed.sum(-1, keepdim=True)


class Branching(SoftmaxPolicy):
    """Reads tensor values and uses the weights twice, which defeats shortcuts and `vmap`."""

    def forward(self, states):
        assert states.isfinite().all()
        return (super().forward(states).log() + self.weights[0].square()).softmax(-1)


@pytest.mark.parametrize("kind", [Clamped, Masked, Branching])
def test_changes_that_show_late_or_defeat_vmap(kind, control):
    policy = kind(control, **{"sigma": 3} if kind is Clamped else {})
    policy.all_scores()
    policy.weights.data = (9 if kind is Clamped else 1) * randn(*policy.weights.shape)
    close(ReinforceOracle(control, policy).mean(), autograd_gradient(control, policy))
    close(
        policy.scores(control.spaces.states[STATES], ACTIONS).dense(), policy.all_scores().dense()
    )
    assert flat_gradient(policy.entropy(STATES).sum(), policy).isfinite().all()


def test_patches_and_hooks_added_later_are_noticed(control, monkeypatch):
    def check(change):
        policy = perturbed(SoftmaxPolicy(control))
        policy.all_scores()
        change(policy)
        close(ReinforceOracle(control, policy).mean(), autograd_gradient(control, policy))

    forward = SoftmaxPolicy.forward
    check(lambda p: setattr(p, "forward", lambda states: bent(forward(p, states), True)))
    check(lambda p: p.register_forward_pre_hook(lambda _, args: args[0] / 2))
    check(lambda p: p.weights.register_hook(lambda slope: slope * torch.eye(4)))
    check(lambda p: torch_prune.l1_unstructured(p, "weights", 0.5))
    check(
        lambda p: monkeypatch.setattr(SoftmaxPolicy, "forward", lambda *a: bent(forward(*a), True))
    )


def test_a_trained_covariance_gets_its_gradient_and_is_not_shrunk(control):
    class Learned(GaussianPolicy):
        def __init__(self, env):
            super().__init__(env)
            self.covariance = nn.Parameter(self.covariance.clone())

    policy = perturbed(Learned(control))
    policy.covariance.data = torch.tensor([[0.5, 0.1], [0.1, 0.3]], dtype=torch.float64)
    close(ReinforceOracle(control, policy).mean(), autograd_gradient(control, policy))
    CQRAC(control, policy, lr=0).fit(2)
    close(policy.covariance[0], [0.5, 0.1])


@pytest.mark.parametrize("options", [{}, {"learn_kernel": True}, {"kernel": "rbf"}])
def test_gpytorchs_kernels_go_through_vmap(options, pendulum, monkeypatch):
    monkeypatch.setattr(gradients, "_by_backward_passes", None)
    policy, states = (
        perturbed(extended(GaussianPolicy, pendulum, centres=5, **options)),
        randn(40, 3),
    )
    expected = flat_gradient(policy.log_prob(states[7], states[7, :1]), policy)
    close(policy.scores(states, states[:, :1]).dense()[7], expected)


def test_an_override_keeps_the_form_that_large_tables_need():
    count = 7000  # a dense Jacobian would be refused
    onward = torch.arange(count)[:, None, None] + torch.arange(2)[:, None]
    start = torch.full((count,), 1 / count)
    env = TabularMDP(
        torch.ones(count, 2, 1), randn(count, 2), start, 0.9, 2, successors=onward % count
    )
    policy = perturbed(overridden(SoftmaxPolicy, env))
    close(ReinforceOracle(env, policy).mean(), autograd_gradient(env, policy), 1e-14)


def test_a_users_wrong_scores_are_reported_and_show_in_the_true_error(control):
    class Doubled(SoftmaxPolicy):
        def scores(self, states, actions):
            return super().scores(states, actions).scaled(torch.full((len(states),), 2.0))

    trainer = Reinforce(control, Doubled(control), "exact")
    truth = autograd_gradient(control, trainer.policy)
    with pytest.warns(UserWarning, match="Doubled.scores differs from autograd"):
        trainer.fit(1)
    close(trainer.metrics["gradient/true_error"], truth.abs().max())


class Stubborn(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(network(2, 4), nn.Dropout(0.5))

    def forward(self, states):
        return self.layers(states.float())


@pytest.mark.parametrize("make", [lambda: network(2, 4), Stubborn])
def test_a_float32_network_trains_as_in_a_plain_loop(make, control):
    ours, twin = make(), make().eval()
    optimizer = torch.optim.Adam(twin.parameters(), lr=0.05)
    for _ in range(5):
        optimizer.zero_grad()
        (-control.value(twin(control.spaces.states.float()).softmax(-1))).backward()
        optimizer.step()
    Reinforce(control, ours, "exact", lr=0.05).fit(5)
    for found, expected in zip(ours.parameters(), twin.parameters(), strict=True):
        close(found, expected, 1e-4)


def test_what_a_bare_network_means(control, pendulum):
    assert type(CQRAC(control, network(2, 4)).policy) is NetworkPolicy
    assert type(DCQRAC(control, network(2, 2)).policy) is DeterministicPolicy
    assert type(make_policy(network(3, 1), pendulum)) is DeterministicPolicy
    with refused(r"must map \[B, 2\] to \[B, 4\], but gives \[B, 3\]"):
        Reinforce(control, network(2, 3))


def test_loading_follows_thinning_and_pruning_but_no_other_size(control, generator):
    thinned = make_policy("softmax", control)
    Reinforce(control, thinned, callbacks=[ThinCentres(1, count=2)]).fit(1)
    holder = nn.ModuleDict({"inner": make_policy("softmax", control)})
    holder.load_state_dict(nn.ModuleDict({"inner": thinned}).state_dict())
    close(holder["inner"].probabilities(), thinned.probabilities())
    with pytest.raises(RuntimeError, match="size mismatch"):
        make_policy("softmax", random_mdp(0), kernel="matern").load_state_dict(
            thinned.state_dict(), False
        )

    def gip():
        return make_policy("gip", random_mdp(0, 3, 4), kernel="delta", centres=[[0], [3]])

    pruned, whole, fresh = perturbed(gip()), gip(), gip()
    assert not prune(pruned, generator).all()
    for saved in (pruned, whole, pruned):
        fresh.load_state_dict(saved.state_dict())
        close(fresh.probabilities(), saved.probabilities())
        assert [p.shape for p in fresh.trainable()] == [p.shape for p in saved.trainable()]


def test_indefinite_matrices_and_wrong_batches_are_refused(control):
    with refused("action_kernel has the eigenvalue -1"):
        make_policy("softmax", control, action_kernel=-torch.eye(4))
    policy = make_policy("softmax", control)
    with refused(r"must be \[..., 2\]"):
        policy.entropy(torch.zeros(5, 3))
    with refused("from 0 to 3"):
        policy.log_prob(0, -1)
