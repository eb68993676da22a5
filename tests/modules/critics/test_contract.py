"""What every critic guarantees, even when subclassed or hooked."""

import copy

import pytest
import torch
from torch import nn

from qrkhs.envs import make_env
from qrkhs.modules import CompatibleCritic, Critic, DeterministicCritic, KernelRidgeCritic
from qrkhs.modules.critics.registry import CRITICS
from qrkhs.oracles import OuterRows
from qrkhs.trainers import CQRAC
from tests.support import autograd_gradient, close, randn, random_policy

STATES, ACTIONS = torch.arange(16) // 4, torch.arange(16) % 4


def unchanged(kind):
    return kind


def rescaled(kind):
    class Mine(kind):
        def features(self, states, actions):
            found = super().features(states, actions)
            return 3 * (found.dense() if isinstance(found, OuterRows) else found)

    return Mine


def shifted(kind):
    class Mine(kind):
        def forward(self, states, actions, steps=None):
            lift = self.policy.spaces.state_vectors(states).sum(1)
            return super().forward(states, actions, steps) + lift

    return Mine


def doubled(kind):
    class Mine(kind):
        def forward(self, states, actions, steps=None):
            return self.baseline(states, steps) + 2 * self.advantage(states, actions)

    return Mine


def descends(critic, states, actions):
    optimizer, losses = torch.optim.Adam(critic.parameters(), lr=1e-3), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append((critic(states, actions) - randn(len(states))).square().mean())
        losses[-1].backward()
        optimizer.step()
    return losses[2] < losses[0] and critic.weights.grad.any()


@pytest.mark.parametrize("change", [unchanged, rescaled, shifted])
@pytest.mark.parametrize("kind", CRITICS.classes.values())
def test_contract(kind, change, control):
    policy, kind = random_policy("gaussian", control), change(kind)
    critic, truth = kind(control, policy, penalty=0), autograd_gradient(control, policy)
    held = critic.weights
    oracle = CQRAC(control, policy, critic=critic, exact_critic=True).gradient_oracle()
    close(oracle.mean(), truth, 1e-7)  # each of them spans the scores
    values = critic(STATES, ACTIONS)
    close(values, critic.baseline(STATES) + critic.advantage(STATES, ACTIONS))
    assert critic.weights is held
    assert not {*map(id, critic.parameters())} & {*map(id, policy.parameters())}

    fresh = kind(control, policy)
    blank = copy.deepcopy(fresh.state_dict())
    fresh.load_state_dict(critic.state_dict())
    close(fresh(STATES, ACTIONS), values)
    single = fresh.float()(STATES, ACTIONS)
    assert all(parameter.dtype == torch.float32 for parameter in fresh.parameters())
    close(single, values, 2e-3)
    assert descends(fresh, STATES, ACTIONS) and descends(critic, STATES, ACTIONS)
    critic.load_state_dict(blank)
    assert not len(critic.weights)
    assert descends(critic, STATES, ACTIONS)
    assert descends(kind(control, policy).float(), STATES, ACTIONS)
    assert all(parameter.grad is None for parameter in policy.parameters())
    assert CQRAC(control, policy, critic=kind(control, policy).float()).fit(2).iterations == 2
    assert all(
        tensor.is_meta
        for tensor in critic.to("meta").state_dict().values()
        if tensor.is_floating_point()
    )


@pytest.mark.parametrize("change", [unchanged, rescaled, doubled])
@pytest.mark.parametrize("kind", [DeterministicCritic, KernelRidgeCritic])
def test_the_action_gradient_is_the_slope_of_whatever_q_is(kind, change):
    env = make_env("Pendulum-v1")
    policy, states = random_policy("gaussian", env, centres=6, size=0.1), randn(30, 3)
    critic = change(kind)(env, policy, baseline_centres=2)
    critic.fit(states, randn(30, 1, seed=1), randn(30, seed=2), torch.ones(30))
    mean = policy(states).detach()
    slope = (critic(states, mean + 1e-5) - critic(states, mean - 1e-5)) / 2e-5
    close(critic.action_gradient(states)[:, 0], slope, 1e-5)


class Deep(Critic):
    def __init__(self, env, policy, **options):
        super().__init__(env, policy, **options)
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.network = nn.Sequential(nn.Linear(4, 2), nn.Tanh())  # in float32

    def features(self, states, actions):
        spaces = self.policy.spaces
        return self.network(
            torch.cat([spaces.state_vectors(states), spaces.action_vectors(actions)], 1)
        )


class Headless(Deep):
    features = Critic.features

    def __init__(self, env, policy, **options):
        super().__init__(env, policy, **options)
        self.network.double()

    def advantage(self, states, actions):
        return Deep.features(self, states, actions).sum(1)


@pytest.mark.parametrize("kind", [Deep, Headless])
def test_a_network_inside_a_critic_learns_what_its_first_features_cannot(kind, control):
    policy, errors = random_policy("softmax", control), []
    targets = (control.spaces.states[STATES, 0] - control.spaces.actions[ACTIONS, 1]).tanh()
    for steps in (0, 400):
        critic = kind(control, policy, penalty=0, feature_steps=steps)
        critic.fit(STATES, ACTIONS, targets, torch.ones(16))
        errors.append((critic.advantage(STATES, ACTIONS) - targets).norm())
    assert errors[1] < errors[0] / 10


def test_a_run_with_a_network_in_its_critic_resumes_exactly(control, tmp_path):
    def trainer(**options):
        policy = random_policy("softmax", control)
        critic = Deep(control, policy, feature_steps=2)
        return CQRAC(control, policy, critic=critic, rollouts=20, curve_trials=0, **options)

    trainer(out=tmp_path).fit(2)
    assert trainer().resume(tmp_path).fit(2).value == trainer().fit(4).value


def test_weights_are_still_assigned_changed_in_place_and_read_by_numpy(control):
    critic = CompatibleCritic(control, random_policy("softmax", control))
    held = critic.weights
    critic.weights = torch.ones(16)
    critic.weights += 1
    critic.weights[0] = 5
    assert critic.weights is held and held.is_leaf
    assert critic.weights.numpy()[:2].tolist() == [5, 2]
