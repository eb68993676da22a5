"""The parameter-shift estimator."""

import math

import pytest
import torch
from torch import nn

from qrkhs.circuits import Circuit
from qrkhs.envs import TabularMDP, make_env
from qrkhs.envs.tabular import trajectories as paths
from qrkhs.estimators import ParameterShift
from qrkhs.modules import Policy, make_policy
from qrkhs.oracles import ValueOracle
from qrkhs.oracles import parameter_shift as shifted
from qrkhs.trainers import NumericalGradient, Reinforce
from tests.support import (
    POLICY_NAMES,
    assert_mean,
    autograd_gradient,
    close,
    random_mdp,
    random_policy,
    refused,
    seeded,
)


class Interfering(Policy):
    """One parameter in three gates, of which one is a phase and one has an interfering control."""

    def __init__(self, env):
        super().__init__(env)
        self.angle = nn.Parameter(torch.tensor(0.7, dtype=torch.float64))

    def forward(self, states):
        first, turn = self.angle * (1 + states[:, 0]), torch.exp(1j * self.angle)
        # The amplitudes of the helper qubit, where the action is 0 and where it is 1.
        cos, sin = (first / 2).cos(), (first / 2).sin()
        kept, moved = (1.5 * self.angle).cos(), (1.5 * self.angle).sin()
        zero = ((cos + sin * turn * kept).abs().square() + (sin * moved).square()) / 2
        return torch.stack([zero, 1 - zero], 1)

    def circuit(self):
        circuit, action = Circuit(state=2, action=1, helper=1), ("action", 0)
        circuit = circuit.ry(action, self.angle * torch.arange(1, 5).double(), circuit["state"])
        circuit = circuit.phase(self.angle, when={action: 1})
        return circuit.ry(("helper", 0), 3 * self.angle, when={action: 1}).h(action)


def expected_estimate(env, policy):
    """What the estimator converges to: the weights times the mean return of each circuit."""
    returns = shifted.ShiftedReturns(env, policy)
    means = (
        returns.distributions(torch.arange(len(returns.weights))) @ paths.return_graph(env).values
    )
    return means.sum(1) @ returns.weights


@pytest.mark.parametrize("name", POLICY_NAMES)
@pytest.mark.parametrize("env", [make_env(), random_mdp(0, 3, 3), make_env("lock", length=3)])
def test_the_shifts_add_up_to_the_gradient(name, env):
    policy = random_policy(name, env)
    close(expected_estimate(env, policy), autograd_gradient(env, policy))


def test_each_use_of_a_shared_parameter_is_shifted():
    env = random_mdp(1)
    policy = Interfering(env)
    close(expected_estimate(env, policy), autograd_gradient(env, policy))
    # Two shifts in each of three states, two for the phase, and four for the controlled gate.
    assert len(shifted.ShiftedReturns(env, policy).weights) == 12
    gip = random_policy("gip", env, centres=2, learn_kernel=True)  # a bandwidth in every encoding
    close(expected_estimate(env, gip), autograd_gradient(env, gip))
    weights = shifted.ShiftedReturns(env, gip).weights
    assert (weights != 0).sum(0).tolist()[:3] == [2, 2, 2]  # each angle has one gate
    assert (weights[:, -1] != 0).sum() > 2


def test_a_raw_circuit_is_shifted_at_its_own_gates(control):
    policy = random_policy("reuploading", control, form="raw", layers=2)
    close(expected_estimate(control, policy), autograd_gradient(control, policy))
    assert (shifted.ShiftedReturns(control, policy).weights != 0).sum(1).max() == 1


def test_the_kronecker_rule_is_the_textbook_one(control):
    policy = random_policy("kronecker", control)
    weights = shifted.ShiftedReturns(control, policy).weights
    assert sorted(weights[weights != 0].tolist()) == [-0.5] * 8 + [0.5] * 8
    found = ParameterShift().estimate(ValueOracle(control, policy), epsilon=0.1)
    # Hoeffding's bound for 2T means of weight ½ whose returns span 2.71, in each of 8 coordinates.
    each = math.ceil(6 / 4 * 2.71**2 * math.log(2 * 8 / 0.05) / (2 * 0.1**2))
    assert (found.queries, found.depth) == (each * 2 * 3 * 8, 1)


def test_a_circuit_that_is_not_the_policy_is_not_trusted():
    class Stale(Interfering):
        def forward(self, states):
            return super().forward(states).flip(1)

    env = random_mdp(1)
    close(expected_estimate(env, Stale(env)), autograd_gradient(env, Stale(env)))


@pytest.mark.parametrize("rolled_out", [False, True])
@pytest.mark.parametrize("budget", [13, 500])
def test_it_is_unbiased_at_any_budget(rolled_out, budget, monkeypatch):
    ending = [[[0, 1], [1, -1]], [[-1, 0], [0, 1]]]
    probs, rewards = [[[0.3, 0.7]] * 2] * 2, [[[0, 1], [2, -1]], [[3, 0], [1, 1]]]
    env = TabularMDP(probs, rewards, [0.4, 0.6], 0.8, 4, successors=ending)
    if rolled_out:
        monkeypatch.setattr(shifted, "_MAX_JOINT_SIZE", 0)
    oracle = ValueOracle(env, random_policy("kronecker", env))
    found = ParameterShift().estimate(oracle, budget, generator=seeded(0), trials=2000)
    assert_mean(found.value, oracle.mean())
    assert (found.queries == (budget if budget < 16 else 496)).all()
    assert (oracle.env_steps > found.queries.sum()) == rolled_out


def test_it_trains_and_is_charged(control):
    trainer = NumericalGradient(control, "softmax-pqc", ParameterShift(), queries=72_000)
    assert trainer.fit(30).value > 0.97 * control.optimal_value()
    assert trainer.queries == 30 * 72_000


def test_what_it_cannot_shift_is_refused(control):
    class Doubled(ValueOracle):
        def values(self, points):
            return 2 * super().values(points)

    with refused("plain ValueOracle"):
        ParameterShift().estimate(Doubled(control, make_policy("softmax", control)), 1000)
    with refused("turn whole_circuit off"):
        NumericalGradient(control, None, ParameterShift(), whole_circuit=True)
    with refused("numerical algorithm only"):
        Reinforce(control, None, ParameterShift())
