"""States and actions in ℂ."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel

from qrkhs import load_policy
from qrkhs.circuits import Circuit, prepare_amplitudes, probabilities
from qrkhs.envs import TabularMDP, make_env
from qrkhs.modules import CircuitKernel, FidelityKernel, QuantumKernel, make_kernel, make_policy
from qrkhs.modules.kernels.registry import KERNELS
from qrkhs.oracles import ReinforceOracle
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, GrowCentres, LearnKernel, ThinCentres
from tests.support import (
    POLICY_NAMES,
    autograd_gradient,
    close,
    command,
    randn,
    random_mdp,
    random_policy,
    refused,
)


def complex_randn(*shape, seed=0):
    return torch.complex(randn(*shape, seed=seed), randn(*shape, seed=seed + 100))


STATES, ACTIONS = complex_randn(3, 2), complex_randn(4, 2, seed=1)
MIXING = torch.tensor([[2, 1j], [-1j, 1]], dtype=torch.complex128)


def complex_mdp(states=STATES, actions=ACTIONS):
    real = random_mdp(0, 3, 4)
    tables = real.transitions, real.rewards, real.initial
    return TabularMDP(*tables, 0.8, 3, states=states, actions=actions)


def fidelities(x, y):
    x, y = (np.asarray(v) / np.linalg.norm(v, axis=1, keepdims=True) for v in (x, y))
    return np.abs(x.conj() @ y.T) ** 2


@pytest.mark.parametrize("simulator", ["closed-form", "circuit"])
def test_amplitude_kernels_keep_the_phase(simulator):
    tolerance = 1e-12 if simulator == "closed-form" else 1e-5
    own = CircuitKernel(lambda x: prepare_amplitudes(x, "q"), simulator=simulator)
    for kernel in (make_kernel("fidelity", simulator=simulator), own):
        close(kernel(torch.tensor([[1, 1j], [1, -1j]])).to_dense(), torch.eye(2), 1e-6)
    kernel, x, y = make_kernel("power-fidelity", simulator=simulator), STATES, randn(2, 2)
    close(kernel(x, y).to_dense(), fidelities(x, y) ** 2, tolerance)
    close(kernel(x, diag=True), torch.ones(3), tolerance)
    overlap = probabilities(kernel.overlap_circuit(x[0], ACTIONS)).flatten(1)[:, 0]
    close(overlap, fidelities(x, ACTIONS)[0] ** 2, 1e-5)


@pytest.mark.parametrize("name", [name for name in KERNELS.classes if "fidelity" not in name])
@pytest.mark.parametrize("calibrate", [False, True])
def test_other_kernels_see_real_and_imaginary_parts(name, calibrate):
    x = (3 * complex_randn(6, 2)).to(torch.complex128)
    parts = torch.view_as_real(x).flatten(1)
    ours, real = (make_kernel(name, points, calibrate=calibrate) for points in (x, parts))
    close(ours(x, x[:4]).to_dense(), real(parts, parts[:4]).to_dense(), 1e-7)
    assert ours(x, x.conj()).to_dense().diagonal().min() < 0.9


def test_a_policy_with_the_fidelity_kernel_follows_the_formula():
    unit = STATES / STATES.norm(dim=1, keepdim=True)
    for states, kernel in ((unit, "fidelity"), (STATES, ScaleKernel(FidelityKernel()))):
        policy = random_policy("softmax", complex_mdp(states), kernel=kernel, centres=ACTIONS)
        scale = getattr(policy.kernel, "outputscale", 1)
        features = scale * torch.from_numpy(fidelities(states, ACTIONS))
        close(policy.probabilities(), (features @ policy.weights).softmax(1))
        close(policy(1j * states), policy.probabilities())  # a global phase changes nothing


class Overlap(Kernel):
    """⟨x|x′⟩, from real and imaginary parts."""

    def forward(self, x1, x2, **params):
        left, right = (torch.complex(x[..., 0::2], x[..., 1::2]) for x in (x1, x2))
        return left.conj() @ right.mT


@pytest.mark.parametrize("kernel", [FidelityKernel(), Overlap()])
def test_a_gaussian_over_complex_actions(kernel):
    env, covariance = complex_mdp(), torch.tensor([[3, 1 + 1j], [1 - 1j, 2]]).to(MIXING)
    options = {"kernel": kernel, "centres": STATES, "mixing": MIXING, "covariance": covariance}
    policy = random_policy("gaussian", env, **options)
    quantum = isinstance(kernel, QuantumKernel)
    gram = (
        torch.from_numpy(fidelities(STATES, STATES)) + 0j if quantum else STATES.conj() @ STATES.T
    )
    beta = torch.view_as_complex(policy.weights.detach().view(3, 2, 2))
    gaps = ACTIONS - (ACTIONS.mean(0) + gram @ beta @ MIXING.T)[:, None]
    energy = (gaps.conj() * (gaps @ covariance.inverse().T)).sum(-1).real
    close(policy.probabilities(), (-energy / 2).softmax(1))
    close(ReinforceOracle(env, policy).mean(), autograd_gradient(env, policy))
    every = Circuit(state=2).h(("state", 0)).h(("state", 1)).then(policy.circuit())
    close(4 * probabilities(every, "state", "action")[:3], policy.probabilities(), 1e-5)
    DCQRAC(env, policy, "mc", rollouts=20).fit(2)


@pytest.mark.parametrize("name", POLICY_NAMES)
def test_every_policy_takes_complex_states(name):
    env = complex_mdp(actions=randn(4, 1))
    quantum = name not in ("kronecker", "reuploading")
    policy = random_policy(name, env, **{"kernel": "fidelity"} if quantum else {})
    table, actions = policy.probabilities(), torch.tensor([0, 3, 1])
    close(ReinforceOracle(env, policy).mean(), autograd_gradient(env, policy))
    close(policy(STATES), table)
    close(policy.log_prob(STATES.numpy(), actions), table[range(3), actions].log())
    close(policy.scores(STATES, actions).dense(), policy.scores(torch.arange(3), actions).dense())
    assert policy.act(STATES[2].numpy(), greedy=True) == table[2].argmax()
    assert policy.act(2, greedy=True) == table[2].argmax()


def test_critics_and_callbacks():
    env = complex_mdp(states=randn(3, 1))
    CQRAC(env, critic="kernel-ridge", rollouts=20).fit(1)
    env = complex_mdp()
    policy = make_policy("gaussian", env, centres=1)
    callbacks = [GrowCentres(), ThinCentres(2, count=2), LearnKernel(1)]
    DCQRAC(env, policy, critic="kernel-ridge", rollouts=50, callbacks=callbacks).fit(2)
    assert policy.centres.shape == (2, 4)


def test_amplitudes_learn_qubit_control():
    env, bloch = make_env("qubit-control", amplitudes=True), make_env("qubit-control")
    kets, vectors = env.spaces.states.numpy().view(complex), bloch.spaces.states
    close(fidelities(kets, kets), (1 + vectors @ vectors.T) / 2)
    policy = make_policy("gaussian", env, kernel="fidelity", centres=8)
    start = env.value(policy.probabilities()).item()
    value = CQRNAC(env, policy, "qbounded", rollouts=200).fit(50).value
    assert value - start > 0.9 * (env.optimal_value() - start)


@pytest.mark.usefixtures("scratch_folder")
def test_a_complex_run_is_saved_whole():
    env = complex_mdp()
    policy = make_policy("gaussian", env, kernel="fidelity", centres=ACTIONS, mixing=MIXING)
    trainer = CQRAC(env, policy, "mc", rollouts=20, out="run", curve_trials=0)
    trainer.fit(2)
    close(load_policy("run")(STATES), policy.probabilities(), 0)
    assert command("train", "--config", "run/config.yaml", "--iterations", 3, "--out", "b")[0] == 0
    assert command("train", "--resume", "run", "--iterations", 3)[0] == 0
    close(load_policy("run").weights, load_policy("b").weights, 0)


def test_what_would_drop_an_imaginary_part_is_refused(control):
    env = complex_mdp()
    with refused("states must be real"):
        make_policy("softmax", control)(STATES)
    with refused("centres must be real"):
        make_policy("softmax", control, centres=STATES)
    with refused("mixing must be real"):
        make_policy("gaussian", control, mixing=MIXING)
    with refused("covariance must be"):
        make_policy("gaussian", control, covariance=MIXING)
    with refused("angles must be real"):
        CircuitKernel(lambda x: Circuit(q=1).ry(("q", 0), x[..., 0]))(STATES).to_dense()
    with refused("complex values"):
        make_policy("softmax", env, kernel=Overlap()).probabilities()
    with refused("real values"):
        CQRAC(env, make_policy("gaussian", env, kernel=Overlap()), callbacks=[GrowCentres()])
    with refused("active_dims"):
        make_policy("softmax", env, kernel=RBFKernel(active_dims=[0]))
    with refused("finite"):
        complex_mdp(states=[1j, complex("nanj"), 0])
