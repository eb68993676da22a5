import math

import gpytorch
import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal

from qrkhs.circuits import Circuit, prepare_distribution, probabilities
from qrkhs.circuits.policies import rotations
from qrkhs.envs import make_env
from qrkhs.modules import independent_parameters, make_policy, prune, quantum_fisher
from qrkhs.modules.policies.base import call_at, probabilities_at
from tests.support import (
    LEVEL,
    POLICY_NAMES,
    assert_follows,
    assert_mean,
    autograd_gradient,
    close,
    flat_gradient,
    randn,
    random_mdp,
    random_policy,
    refused,
)

CASES = [(name, {}) for name in POLICY_NAMES] + [
    ("gaussian", {"covariance": [[1, 0.4], [0.4, 0.5]], "mixing": [[1, 0.3], [0.3, 2]]}),
    ("gaussian", {"learn_kernel": True}),
    ("softmax", {"action_kernel": torch.eye(4) + 0.2, "temperature": 2, "kernel": "rotation"}),
    ("kronecker", {"parametrisation": "probability"}),
    ("gip", {"bias": False, "centres": 3, "kernel": "power-fidelity"}),
    ("gip", {"learn_kernel": True}),
    ("softmax-pqc", {"kernel": "fidelity"}),
]


@pytest.mark.parametrize(("name", "options"), CASES)
def test_contract(name, options, control, generator):
    policy = random_policy(name, control, size=0.15, **options)
    table = policy.probabilities()
    close(table.sum(1), [1] * 4)
    close(policy(control.spaces.states.flip(0)), table.flip(0))
    expected = torch.stack([flat_gradient(entry, policy) for entry in table.log().flatten()])
    close(policy.all_scores().dense(), expected)
    close(policy.scores(control.spaces.states, torch.arange(4)).dense(), expected[::5])
    assert_follows(policy.sample(torch.full((3000,), 2), generator), table[2].detach())
    assert policy.act(1, greedy=True) == table[1].argmax()
    point = torch.nn.utils.parameters_to_vector(policy.trainable())
    tables = probabilities_at(policy, torch.stack([point + 0.1, point]))
    close(tables, torch.stack([call_at(policy, "probabilities", point + 0.1), table]))


@pytest.mark.parametrize(("name", "options"), CASES)
def test_circuits_equal_the_closed_form(name, options, control):
    options = {"kernel": "rotation"} | options if name == "softmax" else options
    exact = random_policy(name, control, size=0.15, **options)
    simulated = random_policy(name, control, size=0.15, simulator="circuit", **options)
    close(simulated.probabilities(), exact.probabilities(), 1e-5)
    close(autograd_gradient(control, simulated), autograd_gradient(control, exact), 1e-5)
    states = prepare_distribution(torch.full((4,), 0.25), "state")
    close(
        4 * probabilities(states.then(exact.circuit()), "state", "action"),
        exact.probabilities(),
        1e-5,
    )


@pytest.mark.parametrize("name", ["kronecker", "gip"])
def test_circuit_gradients_obey_the_parameter_shift_rule(name, control):
    policy = random_policy(name, control, simulator="circuit")
    point = torch.nn.utils.parameters_to_vector(policy.trainable())
    shifts = math.pi / 2 * torch.eye(len(point))
    shifted = (
        probabilities_at(policy, point + shifts) - probabilities_at(policy, point - shifts)
    ) / 2
    close(flat_gradient(policy.probabilities()[1, 2], policy), shifted[:, 1, 2], 1e-5)


@pytest.mark.parametrize(("centres", "bias"), [(None, False), (3, False), (4, False), (3, True)])
def test_the_representer_condition(centres, bias):
    env = make_env("point-mass", bits=1)  # its actions are in two's complement
    states, actions = env.spaces.states, env.spaces.actions
    if centres is None:
        policy, kernel, offset = random_policy("kronecker", env), torch.eye(4).double(), 0
    else:
        policy = random_policy("gip", env, centres=randn(centres, 2), bias=bias)
        kernel = (math.pi * (states[:, None] - policy.basis.centres) / 2).cos().square().prod(-1)
        offset = policy.default_action() if bias else 0
    everywhere = prepare_distribution(torch.full((4,), 0.25), "state").then(policy.circuit())
    measured = 4 * probabilities(everywhere, "state", "action") @ actions
    close(measured, offset + kernel @ policy.classical_weights(), 1e-5)


def test_the_gaussian_circuit_has_the_covariance_of_the_score():
    env = make_env("point-mass", bits=1, action_bits=4)
    table = make_policy("gaussian", env, sigma=1.2, simulator="circuit").probabilities()[0]
    close(table @ (env.spaces.actions + 0.5) ** 2, [1.44, 1.44], 1e-5)


def test_the_papers_score_is_biased_on_a_grid(control):
    policy = random_policy("gaussian", control)
    table, states = policy.probabilities(), control.spaces.states
    assert (table @ control.spaces.actions - policy.mean(states)).abs().max() > 0.1
    close((table[..., None] * policy.all_scores().dense().view(4, 4, -1)).sum(1), torch.zeros(4, 8))


def test_continuous_gaussian(generator):
    env = make_env("Pendulum-v1")
    policy, states = random_policy("gaussian", env, centres=5, sigma=0.7), randn(3, 3)
    actions = policy.sample(states, generator).detach()
    density = MultivariateNormal(policy.mean(states), policy.covariance).log_prob(actions)
    close(
        policy.scores(states, actions).dense(),
        torch.stack([flat_gradient(x, policy) for x in density]),
    )
    noise = (
        policy.sample(states[:1].expand(3000, -1), generator) - policy.mean(states[:1])
    ).detach()
    assert stats.kstest(noise[:, 0] / 0.7, "norm").pvalue > LEVEL
    assert_mean(noise, 0)


@pytest.mark.parametrize("simulator", ["circuit", "closed-form"])
def test_probabilities_of_exactly_0_and_1_give_the_right_slope(simulator, control):
    policy = make_policy("kronecker", control, parametrisation="probability", simulator=simulator)
    policy.weights.data = control.spaces.states.clone()
    probs = control.spaces.states.clone().requires_grad_()
    table = torch.where(control.spaces.actions == 1, probs[:, None], 1 - probs[:, None]).prod(-1)
    expected = torch.autograd.grad(control.value(table), probs)[0]
    close(autograd_gradient(control, policy), expected.flatten(), 1e-5)
    assert policy.all_scores().dense().isfinite().all()


def test_a_users_kernel_is_copied_and_the_cache_follows_it(control):
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    policy = random_policy("softmax", control, kernel=kernel)
    assert len(policy.trainable()) == 1
    assert all(parameter.requires_grad for parameter in kernel.parameters())
    before = policy.probabilities()
    policy.kernel.base_kernel.raw_lengthscale.data += 1
    assert not torch.allclose(policy.probabilities(), before)
    close(policy.probabilities(), policy(control.spaces.states.clone()))


def test_parts_that_do_not_fit_are_refused(control):
    pendulum = make_env("Pendulum-v1")
    for name, env, options, message in [
        ("gausian", control, {}, "did you mean 'gaussian'.*kronecker, gip"),
        ("softmax", control, {"kernel": "x"}, "matern, rbf, delta"),
        ("softmax", pendulum, {}, "use the gaussian policy"),
        ("gaussian", pendulum, {"kernel": "delta"}, "use matern"),
        ("gaussian", control, {"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ("gaussian", control, {"centres": 10**6}, "from 1 to 4,096"),
        ("gip", control, {"kernel": "matern"}, "needs a quantum kernel"),
        ("kronecker", control, {"kernel": "rbf"}, "gip takes others"),
        (make_policy("softmax", control), random_mdp(0), {}, "build the policy from this"),
    ]:
        with refused(message):
            make_policy(name, env, **options)


def test_the_fisher_matrix_of_one_qubit():
    def build(angles):
        return Circuit(q=1).ry(("q", 0), angles[0]).rz(("q", 0), angles[1])

    close(quantum_fisher(build, torch.tensor([0.7, 0.2])), [[1, 0], [0, math.sin(0.7) ** 2]], 1e-5)


def test_pruning_removes_repeated_rotations_and_keeps_the_rank():
    def build(angles):  # 0 and 2 add up, so do 1 and 3, and 5 is a global phase
        twice = rotations(angles[:2], "q").then(rotations(angles[2:4], "q"))
        return twice.ry(("q", 0), angles[4], when={("q", 1): 1}).phase(angles[5])

    fisher = quantum_fisher(build, randn(6))
    kept = independent_parameters(fisher)
    assert kept.tolist() == [True, True, False, False, True, False]
    assert torch.linalg.matrix_rank(fisher, atol=1e-6) == 3
    assert torch.linalg.matrix_rank(fisher[kept][:, kept], atol=1e-6) == 3


def test_a_pruned_policy_is_the_same_with_fewer_parameters(control, generator):
    assert prune(random_policy("gip", control), generator).all()
    # No state equals the second centre, so its angles never act.
    policy = random_policy("gip", random_mdp(0, 3, 4), kernel="delta", centres=[[0], [3]])
    before = policy.probabilities()
    assert prune(policy, generator).tolist() == [True, True, False, False, True, True]
    assert sum(parameter.numel() for parameter in policy.trainable()) == 4
    close(policy.probabilities(), before)
    assert policy.all_scores().shape == (12, 4)
