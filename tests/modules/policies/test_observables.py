"""Softmax-PQCs with any Hermitian observables."""

import numpy as np
import pytest
import torch
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector

from qrkhs import load_policy
from qrkhs.circuits import Circuit, to_qiskit
from qrkhs.circuits.preparation import write_integers
from qrkhs.envs import make_env
from qrkhs.modules import make_policy
from qrkhs.oracles import ReinforceOracle
from qrkhs.trainers import CQRAC, Reinforce
from tests.support import autograd_gradient, close, command, randn, random_policy, refused

PAULIS = [["ZI", "XX"], ["IZ", "-YY"], ["XZ", "ZZ"], ["IX", "XY"]]


def hermitian(*shape):
    matrices = torch.complex(randn(*shape), randn(*shape, seed=1))
    return matrices + matrices.mH


@pytest.mark.parametrize("kernel", ["delta", "squared-cosine"])
@pytest.mark.parametrize("observables", [PAULIS, hermitian(4, 2, 8, 8)], ids=["paulis", "dense"])
def test_logits_are_qiskits_expectation_values(control, kernel, observables):
    options = {"kernel": kernel, "centres": 2, "observables": observables, "temperature": 0.7}
    policy = random_policy("softmax-pqc", control, **options)
    logits = torch.zeros(4, 4, dtype=torch.float64)
    for state in range(4):
        circuit = write_integers(Circuit(state=2), "state", torch.tensor(state))
        exported = to_qiskit(circuit.then(policy.representer.circuit()))
        register = next(r for r in exported.qregs if r.name == "action")
        wires, vector = [exported.find_bit(q).index for q in register], Statevector(exported)
        for action, term in np.ndindex(4, 2):
            given = observables[action][term]
            operator = Pauli(given) if isinstance(given, str) else Operator(given.numpy())
            found = vector.expectation_value(operator, wires).real
            logits[state, action] += policy.weights[action, term].item() * found
    close(policy.probabilities(), (0.7 * logits).softmax(1))
    simulated = random_policy("softmax-pqc", control, simulator="circuit", **options)
    close(simulated.probabilities(), policy.probabilities(), 1e-5)
    close(ReinforceOracle(control, policy).mean(), autograd_gradient(control, policy))


def test_projectors_give_the_default_policy(control):
    usual = random_policy("softmax-pqc", control)
    policy = make_policy("softmax-pqc", control, observables=torch.eye(4).diag_embed())
    close(policy.probabilities(), make_policy("softmax-pqc", control).probabilities())
    policy.weights.data = usual.weights.T
    policy.representer.load_state_dict(usual.representer.state_dict())
    close(policy.probabilities(), usual.probabilities())


@pytest.mark.parametrize("observables", ["ZZ", ["ZZ", "XX"], [["ZZ"]] * 4, PAULIS])
def test_no_start_is_a_saddle(control, observables):
    policy = make_policy("softmax-pqc", control, observables=observables)
    assert autograd_gradient(control, policy)[policy.weights.numel() :].abs().max() > 1e-3


def test_it_learns(control):
    policy = make_policy("softmax-pqc", control, observables=["ZI", "IZ"])
    assert Reinforce(control, policy, "exact").fit(60).value > 0.99 * control.optimal_value()


def test_qiskit_operators_and_sampled_environments():
    env = make_env("CartPole-v1")
    sums = [[SparsePauliOp(["ZZ", "XI"], [1, 0.5])], [Pauli("IZ")]]
    policy = make_policy("softmax-pqc", env, observables=sums, centres=3)
    before = policy.representer.weights.detach().clone()
    CQRAC(env, policy, "mc", rollouts=2, steps=20).fit(1)
    assert not torch.equal(policy.representer.weights, before)


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        (randn(4, 1, 4, 4), r"observables\[0, 0\] is not Hermitian"),
        (1j * hermitian(4, 1, 2, 2), "not Hermitian"),
        (["ZZ", "iXY"], r"observables\[1\] is not Hermitian"),
        (["ZQ"], "not a Pauli string"),
        (["Z0"], "not a Pauli string"),
        (["Z", "ZZ"], "differ in size"),
        ([["Z"], ["Z", "X"], ["Z"], ["Z"]], "differ in size"),
        ([["Z"]] * 3, "each of the 4 actions"),
        (hermitian(4, 1, 3, 3), "2\\^n"),
        ([], "each of the 4 actions"),
        ("Z" * 30, "qubits"),
        (torch.full((4, 1, 2, 2), torch.nan), "finite"),
    ],
)
def test_what_cannot_be_measured_is_refused(control, observables, message):
    with refused(message):
        make_policy("softmax-pqc", control, observables=observables)


@pytest.mark.usefixtures("scratch_folder")
def test_observables_are_saved(control):
    policy = make_policy("softmax-pqc", control, observables=hermitian(4, 2, 2, 2))
    Reinforce(control, policy, "mc", out="run", curve_trials=0).fit(2)
    close(load_policy("run").probabilities(), policy.probabilities(), 0)
    assert command("train", "--resume", "run", "--iterations", 3)[0] == 0
    flags = ["--policy", "softmax-pqc", "--policy-options.observables", "[ZI, IZ, YY]"]
    flags += ["--algo-options.curve_trials", 0, "--iterations", 1]
    assert command("train", *flags, "--out", "flags")[0] == 0
    assert load_policy("flags").weights.shape == (4, 3)
