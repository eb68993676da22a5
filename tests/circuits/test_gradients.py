"""The binary gradient oracles, and Π controlled by its parameters."""

import itertools

import pytest
import torch
from qiskit.quantum_info import Statevector

from qrkhs.circuits import Circuit, probabilities, statevector, to_qiskit
from qrkhs.circuits.preparation import write_integers
from qrkhs.envs import TabularMDP, make_env
from qrkhs.modules import controlled_circuit, make_policy
from qrkhs.modules.policies.base import probabilities_at
from qrkhs.oracles import FiniteOracle, ReinforceOracle, oracle_circuit
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, Reinforce
from tests.support import autograd_gradient, close, random_policy, refused, seeded, trajectories


def small(horizon=2, ends=False):
    probs = [[[0.3, 0.7], [0.6, 0.4]], [[0.9, 0.1], [0.2, 0.8]]]
    successors = [[[0, 1], [0, 1]], [[0, -1 if ends else 1], [0, 1]]]
    options = {"successors": successors, "actions": [-1, 1]}
    return TabularMDP(probs, [[0, 1], [1, 0]], [0.4, 0.6], 0.8, horizon, **options)


def fitted(kind, env, **options):
    trainer = kind(env, random_policy("gaussian", env), "exact", **options)
    trainer.fit(1)  # so that the critic is not zero
    return trainer.gradient_oracle(), trainer.policy


def assert_same_distribution(circuit, values, probs, outcomes):
    """Each possible value has the same probability, so the total is 1 as well."""
    measured = probabilities(circuit, *(f"gradient{i}" for i in range(len(values)))).flatten()
    held = torch.cartesian_prod(*values).view(len(measured), -1)
    for outcome in outcomes[probs > 0]:
        in_circuit, in_oracle = ((x - outcome).abs().amax(1) < 1e-9 for x in (held, outcomes))
        close(measured[in_circuit].sum(), probs[in_oracle].sum(), 1e-5)


@pytest.mark.parametrize("ends", [False, True])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Reinforce, {"baseline": 0.3}),
        (CQRAC, {}),
        (DCQRAC, {}),
        (CQRNAC, {"precondition": False}),
    ],
)
def test_a_circuit_has_its_oracles_distribution(kind, options, ends):
    oracle, policy = fitted(kind, small(ends=ends), **options)
    listed = oracle.listed(seeded(0))
    for coordinates in [[0], [1]] if ends or kind is CQRNAC else [[1, 0]]:
        circuit, values = oracle_circuit(oracle, policy.circuit(), coordinates=coordinates)
        assert_same_distribution(circuit, values, listed.probs, listed.values[:, coordinates])


def test_the_papers_forms():
    env = small()
    oracle, policy = fitted(CQRAC, env, geometric=True)
    assert_same_distribution(*oracle_circuit(oracle, policy.circuit()), oracle.probs, oracle.values)
    oracle, policy = fitted(CQRNAC, env, precondition=False, targets="paper")
    circuit, (values,) = oracle_circuit(oracle, policy.circuit(), coordinates=[1])
    close(probabilities(circuit, "gradient0") @ values, oracle.mean()[1], 1e-5)


def test_reinforce_by_plain_enumeration_in_qiskit_and_in_k_bits():
    env = small()
    policy = random_policy("kronecker", env)
    oracle, scores = ReinforceOracle(env, policy), policy.all_scores().dense().view(2, 2, 2)
    paths = list(trajectories(env, policy.probabilities()))
    probs = torch.tensor([prob for _, prob, _ in paths], dtype=torch.float64)
    outcomes = torch.stack([sum(scores[pair] for pair in path) * gain for path, _, gain in paths])
    circuit, values = oracle_circuit(oracle, policy.circuit())
    assert_same_distribution(circuit, values, probs, outcomes)
    close(probabilities(circuit, "gradient0") @ values[0], autograd_gradient(env, policy)[0], 1e-5)
    circuit, values = oracle_circuit(oracle, policy.circuit(), coordinates=[0], bits=3)
    step = oracle.bounds().high[0] / 3
    assert circuit.registers["gradient0"] == 3
    assert_same_distribution(circuit, values, probs, (outcomes[:, :1] / step).round() * step)


@pytest.mark.parametrize("kind", [Reinforce, CQRNAC])
def test_they_export_to_qiskit(kind):
    oracle, policy = fitted(kind, small(horizon=1))
    circuit, _ = oracle_circuit(oracle, policy.circuit(), coordinates=[0], bits=2)
    theirs = torch.from_numpy(Statevector(to_qiskit(circuit)).data)
    assert (statevector(circuit) - theirs).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("name", "options", "linear"),
    [
        ("kronecker", {}, True),
        ("gip", {"centres": 2}, True),
        ("kronecker", {"parametrisation": "probability"}, False),
        ("gaussian", {}, False),
    ],
)
def test_the_parameter_register_picks_the_policy(name, options, linear):
    env = small()
    policy = random_policy(name, env, size=0.1, **options)
    circuit, grid = controlled_circuit(policy, 2, 0.1, [1, 0])
    assert all(sum(w[0] == "theta" for w in g.wires) <= 1 for g in circuit.gates) == linear
    points = torch.cat([p.detach().flatten() for p in policy.trainable()]).repeat(16, 1)
    close(grid[:, 2], points[0, [1, 0]])
    points[:, [1, 0]] = torch.tensor(list(itertools.product(*grid.tolist())), dtype=torch.float64)
    tables = probabilities_at(policy, points)
    every = Circuit(theta=4, state=1)
    for wire in every.wires:
        every = every.h(wire)
    close(32 * probabilities(every.then(circuit), "theta", "state", "action"), tables, 1e-5)
    theirs = torch.from_numpy(Statevector(to_qiskit(every.then(circuit))).data)
    assert (statevector(every.then(circuit)) - theirs).abs().max() < 1e-5
    oracle, low, high = env.circuits().probability_oracle(circuit, env.gamma, env.horizon)
    chosen = write_integers(Circuit(theta=4), "theta", torch.tensor([3, 13])).then(oracle)
    close(
        low + (high - low) * probabilities(chosen, "flag")[:, 1], env.value(tables[[3, 13]]), 1e-5
    )


def test_what_has_no_circuit_is_refused(control):
    policy = make_policy("softmax", control)
    with refused("FiniteOracle has no circuit"):
        oracle_circuit(FiniteOracle([1], [1]), policy.circuit())
    with refused("a coordinate must be"):
        oracle_circuit(ReinforceOracle(control, policy), policy.circuit(), coordinates=[16])
    with refused("look-up table"):
        oracle_circuit(ReinforceOracle(make_env(horizon=40), policy), policy.circuit())
    with refused("not linear"):
        controlled_circuit(policy, 8, 0.1)
    faint = make_env("faint")
    policy = make_policy("softmax", faint)
    with refused("mean rewards"):
        oracle_circuit(ReinforceOracle(faint, policy), policy.circuit())
