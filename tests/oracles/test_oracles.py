import pytest
import torch

from qrkhs.envs import make_env
from qrkhs.modules import make_policy
from qrkhs.oracles import FiniteOracle, ReinforceOracle, ReturnOracle, ValueOracle
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC
from tests.support import (
    POLICY_NAMES,
    assert_mean,
    autograd_gradient,
    close,
    flat_gradient,
    random_mdp,
    random_policy,
    reference_oracle,
    refused,
    trajectories,
)


def pattern(u, v):
    return [-u, -u, -v, u, u, -v, v, v]


def test_reference_values(control):
    oracle = reference_oracle()
    close(oracle.mean(), pattern(0.09597656, 0.03621094), 1e-8)
    close(oracle.bounds().l1, 16.26)
    policy = make_policy("kronecker", control, simulator="closed-form")
    papers = CQRAC(control, policy, exact_critic=True, targets="paper").gradient_oracle()
    close(papers.mean(), pattern(0.15720117, 0.06383320), 1e-8)


@pytest.mark.parametrize("name", POLICY_NAMES)
@pytest.mark.parametrize("shape", [(0, 3, 2, 3, 0.8), (1, 2, 3, 3, 1.0), (2, 4, 4, 2, 0.5)])
def test_oracle_means_are_the_gradient(name, shape, generator):
    env = random_mdp(*shape)
    policy = random_policy(name, env)
    table, expected = policy.probabilities(), autograd_gradient(env, policy)
    weights = torch.zeros_like(table)
    for path, probability, total in trajectories(env, table):
        for pair in path:
            weights[pair] += probability * total
    close(flat_gradient((weights * table.log()).sum(), policy), expected)
    oracle = ReinforceOracle(env, policy)
    close(oracle.mean(), expected)
    close(oracle.listed(generator).mean(), expected)
    close(CQRAC(env, policy, exact_critic=True).gradient_oracle().mean(), expected)
    close(ValueOracle(env, policy).mean(), expected)


@pytest.mark.parametrize(
    "options", [{"geometric": True}, {"critic": "tabular"}, {"critic": "kernel-ridge"}, {}]
)
def test_cqrac_is_exact_where_episodes_end(options):
    env = make_env("FrozenLake-v1", horizon=20)
    policy = random_policy("softmax", env)
    oracle = CQRAC(env, policy, exact_critic=True, **options).gradient_oracle()
    close(oracle.mean(), autograd_gradient(env, policy))


def test_the_papers_occupancy_oracle_wastes_amplitude_and_fails_at_gamma_1(control):
    policy = random_policy("softmax", control)
    ours, papers = (
        CQRAC(control, policy, exact_critic=True, geometric=g).gradient_oracle()
        for g in (False, True)
    )
    assert papers.bounds().l1 > 3 * ours.bounds().l1
    with refused("never stops at gamma = 1"):
        CQRAC(make_env(gamma=1), geometric=True)


def test_the_compatible_term_alone_has_no_baseline(control):
    trainer = CQRAC(control, random_policy("softmax", control), exact_critic=True)
    trainer.update_critic()
    table, pairs = trainer.policy.probabilities(), torch.arange(16)
    close((table * trainer.critic.advantage(pairs // 4, pairs % 4).view(4, 4)).sum(1), [0] * 4)
    values = control.value_weights(table).sum(1) / control.occupancy(table).sum(1)
    close(trainer.critic.baseline(torch.arange(4)), values, 5e-3)


def oracles(env):
    policy = random_policy("softmax", env)
    natural = CQRNAC(env, policy, precondition=False, lr=0, rollouts=50)
    natural.fit(2)
    papers = CQRNAC(env, policy, targets="paper", rollouts=50)
    yield from (ReturnOracle(env, policy), ReinforceOracle(env, policy))
    yield from (natural.gradient_oracle(), papers.gradient_oracle())


@pytest.mark.parametrize(
    "env",
    [
        make_env(),
        make_env("FrozenLake-v1", horizon=12, desc=["SF", "HG"]),
        random_mdp(0, horizon=12),
    ],
)
def test_samples_obey_the_mean_and_the_bounds(env, generator):
    for oracle in oracles(env):
        assert_mean(oracle.sample_means(300, 60, generator), oracle.mean())
        values, bounds = oracle.listed(generator).values, oracle.bounds()
        assert ((bounds.low - 1e-12 <= values) & (values <= bounds.high + 1e-12)).all()
        assert values.norm(1, dim=1).max() <= bounds.l1 + 1e-12
        assert values.norm(dim=1).max() <= bounds.l2 + 1e-12
        assert (oracle.listed(generator).floor is None) == oracle.listable


@pytest.mark.parametrize("critic", ["deterministic", "kernel-ridge"])
@pytest.mark.parametrize("network", [False, True])
def test_dcqrac_climbs_its_stated_objective(critic, network):
    env = make_env("point-mass", bits=2)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 2))
    trainer = DCQRAC(env, layers if network else random_policy("gaussian", env), critic=critic)
    oracle, policy, states = trainer.gradient_oracle(), trainer.policy, env.spaces.states
    mean, start = policy.mean(states), policy.expected_action(states).detach()
    actions = start + mean - mean.detach()
    if critic == "kernel-ridge":
        values = trainer.critic(states, actions)
    else:  # Q̂ = (a − ā)ᵀ ∇μ w, written out with autograd's own Jacobian
        slopes = torch.stack([flat_gradient(entry, policy) for entry in mean.flatten()])
        values = ((actions - start) * (slopes @ trainer.critic.weights).view(-1, 2)).sum(1)
    occupancy = env.occupancy(policy.probabilities()).sum(1).detach()
    assert oracle.mean().norm() > 0.1
    close(oracle.mean(), flat_gradient(occupancy @ values, policy))


@pytest.mark.parametrize(("whole_circuit", "horizon"), [(False, 3), (True, 2), (False, 14)])
def test_sampled_values_average_to_the_value(whole_circuit, horizon, generator):
    env = random_mdp(0, horizon=horizon)
    oracle = ValueOracle(env, random_policy("kronecker", env), whole_circuit)
    points = oracle.point + torch.eye(3)
    assert_mean(oracle.sample_values(points, 200, 50, generator), oracle.values(points))
    assert oracle.mean().abs().max() <= oracle.slope_bound()


def test_a_pool_reports_its_standard_error():
    assert FiniteOracle.pool([[1.0], [3.0], [5.0]]).floor == pytest.approx(2 / 3**0.5)


@pytest.mark.parametrize(
    ("probs", "values", "message"),
    [
        ([0.5, 0.6], [1, 2], "sums to 1.1"),
        ([1.5, -0.5], [1, 2], "negative"),
        ([1.0], [1, 2], "one for each row"),
        ([0.5, 0.5], [1, float("inf")], "finite"),
        ([], [], r"must be \[K, d\]"),
    ],
)
def test_bad_oracles_are_refused(probs, values, message):
    with refused(message):
        FiniteOracle(probs, values)
