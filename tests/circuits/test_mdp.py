import math
from dataclasses import replace

import pytest
import torch

from qrkhs.circuits import Circuit, phase_estimation, probabilities
from qrkhs.envs import CircuitMDP, TabularMDP
from qrkhs.envs.tabular import trajectories as paths
from tests.support import close, random_mdp, random_policy, refused, trajectories


@pytest.fixture(params=[(0, 2, 2, 3), (1, 3, 2, 2), (2, 2, 3, 2)])
def case(request):
    env = random_mdp(*request.param)
    policy = random_policy("softmax", env)
    return env, policy.circuit(), policy.probabilities().detach()


def test_trajectory_oracle(case):
    env, policy, table = case
    names = [f"{name}{t}" for t in range(env.horizon) for name in ("state", "action")]
    measured = probabilities(env.circuits().trajectory(policy, env.horizon), *names)
    for path, probability, _ in trajectories(env, table):
        assert measured[sum(path, ())].item() == pytest.approx(probability, abs=1e-6)


def test_return_and_probability_oracles(case):
    env, policy, table = case
    circuit, returns = env.circuits().return_oracle(policy, env.gamma, env.horizon)
    measured, graph = probabilities(circuit, "return"), paths.return_graph(env)
    levels = graph.values[:, None] + 1e-9
    below = (graph.values <= levels).double() @ graph.distribution(table)
    close((returns <= levels).double() @ measured, below, 1e-5)
    circuit, low, high = env.circuits().probability_oracle(policy, env.gamma, env.horizon)
    close(low + (high - low) * probabilities(circuit, "flag")[1], env.value(table), 1e-5)


@pytest.mark.parametrize("geometric", [False, True])
def test_occupancy_oracles(case, geometric):
    env, policy, table = case
    expected = env.occupancy(table) * (1 - env.gamma if geometric else 1 / env.discounts().sum())
    expected[0, 0] += geometric * env.gamma**env.horizon
    codes = torch.arange(table.numel()).view(*table.shape, 1) % 4
    build = env.circuits().occupancy_oracle
    circuit = build(policy, env.gamma, env.horizon, codes, geometric=geometric)
    close(
        probabilities(circuit, "state", "action")[: env.n_states, : env.n_actions], expected, 1e-5
    )
    close(
        probabilities(circuit, "gradient0") @ torch.arange(4.0).double(),
        (expected * codes[..., 0]).sum(),
        1e-5,
    )
    circuit = build(policy, env.gamma, env.horizon, codes[:, 1], actions=False, geometric=geometric)
    close(probabilities(circuit, "state")[: env.n_states], expected.sum(1), 1e-5)


def test_amplitude_estimation_on_the_return_circuit_recovers_the_value():
    env = random_mdp(3, 2, 2, horizon=2)
    policy = random_policy("kronecker", env)
    with torch.no_grad():
        oracle, low, high = env.circuits().probability_oracle(policy.circuit(), env.gamma, 2)
        outcomes = probabilities(phase_estimation(oracle, 6), "phase")
        values = low + (high - low) * (math.pi * torch.arange(64) / 64).sin() ** 2
        near = (values - env.value(policy.probabilities())).abs() <= (high - low) * math.pi / 64
    assert outcomes[near].sum() >= 8 / math.pi**2


def test_an_ended_episode_earns_nothing_in_the_circuit():
    env = TabularMDP(
        [[[0.5, 0.5]]] * 2, [[1], [1]], [1, 0], 1.0, 3, successors=[[[1, -1]], [[0, -1]]]
    )
    circuit, low, high = env.circuits().probability_oracle(
        random_policy("softmax", env).circuit(), 1.0, 3
    )
    close(low + (high - low) * probabilities(circuit, "flag")[1], 1.75, 1e-5)


def test_users_circuits_make_an_environment(control):
    env = CircuitMDP(control.circuits(), gamma=0.9, horizon=3)
    close(env.transitions, control.transitions, 1e-6)
    assert env.optimal_value() == pytest.approx(1.37640625, abs=1e-6)
    with refused("needs registers named state, action, reward"):
        replace(control.circuits(), reward=Circuit(reward=1))
    with refused("must leave 'state' unchanged"):
        CircuitMDP(
            replace(control.circuits(), transition=control.circuits().transition.x(("state", 0)))
        )
