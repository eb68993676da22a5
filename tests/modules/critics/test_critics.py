import gpytorch
import pytest
import torch

from qrkhs.envs import make_env
from qrkhs.modules import make_critic, make_kernel, matching_pursuit
from qrkhs.modules.kernels.registry import gram
from tests.support import close, randn, random_policy, refused, seeded


@pytest.fixture(scope="module")
def pendulum():
    env = make_env("Pendulum-v1")
    return env, random_policy("gaussian", env, centres=6, size=0.1)


def test_the_tabular_critic_averages(control):
    critic = make_critic("tabular", control, random_policy("softmax", control))
    states, actions = torch.tensor([0, 0, 2]), torch.tensor([1, 1, 3])
    critic.fit(
        states, actions, torch.tensor([1.0, 5, 7]).double(), torch.tensor([3.0, 1, 1]).double()
    )
    close(critic(torch.tensor([0, 2, 1]), torch.tensor([1, 3, 0])), [2, 7, 0])


def test_kernel_ridge_equals_the_textbook_solution(pendulum):
    kernel = gpytorch.kernels.RQKernel().double()
    critic = make_critic("kernel-ridge", *pendulum, kernel=kernel, penalty=0.3)
    points, targets, new = randn(20, 4).tanh(), randn(20, seed=1), randn(5, 4, seed=2).tanh()
    critic.fit(points[:, :3], points[:, 3:], targets, torch.ones(20).double())
    ridge = 20 * 0.3 * critic.scale * torch.eye(20)
    expected = gram(kernel, new, points) @ torch.linalg.solve(
        gram(kernel, points, points) + ridge, targets
    )
    close(critic(new[:, :3], new[:, 3:]), expected, 1e-7)


@pytest.mark.parametrize("name", ["compatible", "deterministic", "kernel-ridge"])
@pytest.mark.parametrize("gap", [0, 1e-13, 1e-7])
def test_repeated_states_break_no_solve(name, gap, pendulum):
    critic = make_critic(name, *pendulum, penalty=0)
    states, actions = 0.5 + gap * randn(30, 3), torch.full((30, 1), 0.9).double()
    ones = torch.ones(30).double()
    close(critic.baseline.fit(states, 3 * ones, ones), 3 * ones, 1e-6)
    critic.fit(states, actions, 2 * ones, ones)
    close(critic(states, actions), 5 * ones, 1e-5)


@pytest.mark.parametrize("name", ["deterministic", "kernel-ridge"])
def test_the_action_gradient_is_the_critics_slope(name, pendulum):
    critic, states = make_critic(name, *pendulum), randn(50, 3)
    critic.fit(states, randn(50, 1, seed=1), randn(50, seed=2), torch.ones(50).double())
    mean = pendulum[1].mean(states).detach()
    slope = (critic(states, mean + 1e-5) - critic(states, mean - 1e-5)) / 2e-5
    close(critic.action_gradient(states)[:, 0], slope, 1e-5)


def test_a_saturated_policy_overflows_no_solve(control):
    policy = random_policy("softmax", control, size=0)
    policy.weights.data[:, 0] = 360  # the other actions' probabilities are about 1e-157
    critic, pair = make_critic("compatible", control, policy), torch.tensor([0])
    critic.fit(pair, pair, torch.ones(1).double(), torch.ones(1).double())
    close(critic.weights, torch.zeros(16))


def test_critics_that_do_not_fit_are_refused(pendulum, control):
    with refused("needs a finite MDP"):
        make_critic("tabular", *pendulum)
    with refused("use the gaussian policy"):
        make_critic("deterministic", control, random_policy("softmax", control))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("stop", [{"tolerance": 1e-8}, {"count": 5}])
def test_matching_pursuit_recovers_5_centres_from_200(seed, stop):
    candidates, states = randn(200, 2, seed=seed), randn(600, 2, seed=100 + seed)
    features = gram(make_kernel("matern", candidates), states, candidates).detach()
    true = torch.randperm(200, generator=seeded(seed))[:5].sort().values
    weights = randn(5, 3, seed=200 + seed)
    columns, found = matching_pursuit(features, features[:, true] @ weights, **stop)
    assert columns.tolist() == true.tolist()
    close(found, weights, 1e-7)


def test_matching_pursuit_stops_at_the_measured_residual():
    points = randn(60, 2).repeat(2, 1)
    features, targets = gram(make_kernel("rbf", points), points, points).detach(), points.sin()
    sizes = []
    for tolerance in (0.3, 0.03, 0.003):
        columns, weights = matching_pursuit(features, targets, tolerance=tolerance)
        assert (features[:, columns] @ weights - targets).square().sum(1).mean() <= tolerance**2
        sizes.append(len(columns))
    assert sizes[0] < sizes[1] < sizes[2] < 60
