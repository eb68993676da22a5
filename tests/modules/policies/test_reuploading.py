import numpy as np
import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

from qrkhs.circuits import probabilities, statevector, to_qiskit
from qrkhs.envs import TabularMDP, make_env
from qrkhs.experiments.loading import load_policy
from qrkhs.modules import make_policy
from qrkhs.modules.policies.base import score_batch
from qrkhs.modules.policies.gradients import matches_autograd
from qrkhs.trainers import Reinforce
from tests.support import close, command, flat_gradient, randn, random_policy, refused

CASES = pytest.mark.parametrize(
    ("dims", "actions", "options"),
    [
        (1, 2, {"layers": 1}),
        (2, 3, {"layers": 2, "form": "raw"}),
        (2, 5, {"layers": 1, "form": "raw", "qubits": 4}),
        (3, 4, {"layers": 3, "observables": ["ZZI", "IIZ"], "temperature": 2.0}),
        (4, 2, {}),
    ],
)


def task(dims, actions):
    moves = torch.full((3, actions, 3), 1 / 3)
    return TabularMDP(moves, randn(3, actions), moves[0, 0], horizon=2, states=randn(3, dims))


def by_qiskit(policy, state):
    """The paper's circuit, written from its description. Qiskit's last qubit is our first."""
    count, inputs = policy.scales.shape[1], (state - policy.shift) / policy.unit
    circuit = QuantumCircuit(count)
    for layer, rotations in enumerate(policy.angles.tolist()):
        for i, (x, y, z) in enumerate(rotations):
            circuit.rx(x, i), circuit.ry(y, i), circuit.rz(z, i)
        if layer < len(policy.scales):
            for pair in {frozenset((i, (i + 1) % count)) for i in range(count) if count > 1}:
                circuit.cz(*pair)
            for i in range(count):
                circuit.rx((policy.scales[layer, i] * inputs[i % len(inputs)]).item(), i)
    return Statevector(circuit.reverse_bits())


@CASES
def test_the_closed_form_and_the_gates_are_the_papers_circuit(dims, actions, options):
    env = task(dims, actions)
    policy, state = random_policy("reuploading", env, **options), env.spaces.states[1]
    final = by_qiskit(policy, state)
    if options.get("form") == "raw":
        measured = np.arange(len(final)) % 2 ** (actions - 1).bit_length()
        expected = np.bincount(measured % actions, final.probabilities())
    else:
        words = options.get("observables", ["Z" * dims])
        means = torch.tensor(np.real([final.expectation_value(Pauli(word)) for word in words]))
        expected = (options.get("temperature", 1) * policy.weights @ means).softmax(0)
    close(policy(state), expected)
    with torch.no_grad():
        close(policy(state), expected)
    assert np.allclose(statevector(policy.circuit(env.spaces.states))[1].detach(), final, atol=1e-5)
    assert Statevector(to_qiskit(policy.circuit(1))).equiv(final)
    gradient = flat_gradient(policy(state)[0], policy)
    policy.simulator = "circuit"
    close(policy(state), expected, 1e-5)
    close(flat_gradient(policy(state)[0], policy), gradient, 1e-4)


@CASES
def test_the_scores_are_autograds(dims, actions, options):
    policy = random_policy("reuploading", task(dims, actions), **options)
    states, chosen = randn(4, dims, seed=7), torch.arange(4) % actions
    for _ in range(2):
        rows = [flat_gradient(one, policy) for one in policy.log_prob(states, chosen)]
        close(policy.scores(states, chosen).dense(), torch.stack(rows))
        policy.angles.requires_grad_(False)


def test_a_long_batch_of_scores_is_sliced():
    policy = random_policy("reuploading", task(8, 2), layers=1)
    states, actions = randn(300, 8, seed=1), torch.arange(300) % 2
    assert matches_autograd(score_batch(policy, states, actions), policy.scores(states, actions))


def test_the_raw_oracle_is_the_circuit_under_control_of_the_state():
    env = task(3, 4)
    policy = random_policy("reuploading", env, form="raw", layers=2)
    oracle = policy.circuit()
    assert dict(oracle.registers) == {"state": 2, "work": 1, "action": 2}
    joint = probabilities(env.circuits().initial.then(oracle), "state", "action")
    close(joint[:3], policy.probabilities() / 3, 1e-5)


@torch.no_grad()
def test_the_fused_layers_follow_the_angles():
    env = task(2, 2)
    policy, other = (random_policy("reuploading", env, seed) for seed in (0, 1))
    policy.probabilities()
    for ours, theirs in zip(policy.parameters(), other.parameters(), strict=True):
        ours.data.copy_(theirs)
    close(policy.probabilities(), other.probabilities())
    close(policy.float().probabilities(), other.probabilities(), 1e-5)


def test_the_start_follows_the_seed_of_the_run(tmp_path):
    env, before = make_env("state-control"), torch.get_rng_state()
    starts = [Reinforce(env, "reuploading", seed=seed).policy.angles for seed in (0, 1, 1)]
    assert torch.equal(starts[1], starts[2]) and not torch.equal(starts[0], starts[1])
    assert torch.equal(torch.get_rng_state(), before)
    flags = "--algo", "reinforce", "--policy", "reuploading", "--iterations", 0, "--seed", 1
    assert command("train", *flags, "--out", tmp_path / "a")[0] == 0
    assert torch.equal(load_policy(tmp_path / "a").angles, starts[1])
    # A policy that was built beforehand keeps its start in the run's configuration.
    Reinforce(env, make_policy("reuploading", env), seed=1, out=tmp_path / "b").fit(0)
    assert command("train", "--config", tmp_path / "b/config.yaml", "--out", tmp_path / "c")[0] == 0
    assert torch.equal(load_policy(tmp_path / "c").angles, starts[0])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Pendulum-v1", {}, "needs discrete actions"),
        ("CartPole-v1", {"qubits": 3}, "qubits must be a whole number from 4 to 10"),
        ("CartPole-v1", {"layers": 0}, "layers must be"),
        ("CartPole-v1", {"form": "softmaxx"}, "did you mean 'softmax'"),
        ("CartPole-v1", {"observables": ["ZZ"]}, "strings of 4 letters I and Z"),
        ("CartPole-v1", {"observables": "XZZZ"}, "strings of 4 letters I and Z"),
        ("CartPole-v1", {"form": "raw", "temperature": 2}, "leave out"),
    ],
)
def test_bad_options(name, options, message):
    with refused(message):
        make_policy("reuploading", make_env(name), **options)


def test_what_has_no_circuit():
    with refused("would need 11 qubits"):
        make_policy("reuploading", task(11, 2))
    with refused(r"call circuit\(states\)"):
        make_policy("reuploading", make_env("CartPole-v1")).circuit()
