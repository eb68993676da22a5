"""Moving centres, the penalty on the RKHS norm, and revising a baseline."""

from dataclasses import replace

import pytest
import torch

from qrkhs.envs import make_env
from qrkhs.envs.spaces import Spaces
from qrkhs.modules import Ridge, make_critic, make_policy
from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.centres.recentring import centres_gram, planned_move
from qrkhs.modules.kernels.registry import gram
from qrkhs.oracles import OuterRows
from tests.support import close, randn, seeded


def basis_of(points, kernel="matern", centres=40):
    return Basis(Spaces(points.shape[1], None, torch.eye(2)), points, kernel, centres)


@pytest.mark.parametrize("kernel", ["matern", "rbf"])
def test_a_move_goes_to_the_states_and_keeps_the_function(kernel):
    basis, states = basis_of(randn(500, 2), kernel), 2 + 1.5 * randn(500, 2, seed=1)
    weights = torch.linalg.solve(centres_gram(basis.kernel, basis.centres), basis.centres.tanh())
    before = basis(states) @ weights
    move = planned_move(basis, weights, states, seeded(0))
    after = gram(move.kernel, states, move.centres) @ move.weights
    assert (after - before).norm() / before.norm() == pytest.approx(move.error, rel=0.3)
    assert move.error < 0.1  # though the states have moved by two deviations
    close(move.kernel.lengthscale[0], 2**0.5 * states.std(0, correction=0), 1e-9)
    old = move.sources >= 0
    assert (len(old), old.sum()) == (40, 30)
    assert torch.equal(move.centres[old], basis.centres[move.sources[old]])
    assert (move.centres[~old, None] == states).all(-1).any(-1).all()
    gaps = [
        torch.cdist(states, centres).amin(1).mean() for centres in (move.centres, basis.centres)
    ]
    assert gaps[0] < 0.6 * gaps[1]
    assert torch.equal(basis(states) @ weights, before)


def test_the_centres_that_carry_the_function_stay():
    basis, weights = basis_of(randn(500, 2)), torch.zeros(40, 1).double()
    weights[::4] = 1.0
    basis.origin = None  # the scales stay too, so that the function can be kept exactly
    move = planned_move(basis, weights, randn(500, 2, seed=1), seeded(0))
    assert set(range(0, 40, 4)) <= set(move.sources.tolist())
    assert move.error < 1e-3


def test_constant_states_give_no_repeated_centre_and_no_zero_scale():
    basis = basis_of(randn(500, 2))
    states = torch.tensor([[0.3, 7.0], [0.3 + 1e-6, 7.0]]).double().repeat(100, 1)
    move = planned_move(basis, randn(40, 1), states, seeded(0), count=60)
    assert torch.pdist(move.centres).min() > 0.01
    assert len(move.centres) == 41
    close((move.kernel.lengthscale / basis.kernel.lengthscale)[0], torch.tensor([0.5, 1]).double())


def test_the_rkhs_penalty_is_a_plain_one_on_whitened_features():
    basis, factors, targets = basis_of(randn(200, 3), centres=9), randn(200, 2, seed=1), randn(200)
    rows, weights = basis.rows(randn(200, 3, seed=2), factors), randn(200, seed=3).abs()
    metric = centres_gram(basis.kernel, basis.centres)
    inverse = torch.linalg.cholesky(metric).inverse()
    white = OuterRows(rows.features @ inverse.T, rows.groups, factors)
    expected = inverse.T @ Ridge(white, weights, 0.1).fit(targets).view(9, 2)
    close(Ridge(rows, weights, 0.1, metric=metric).fit(targets), expected.flatten(), 1e-9)


def test_a_revised_baseline_keeps_what_the_batch_does_not_show():
    env = make_env("Pendulum-v1", horizon=50)
    policy = make_policy("gaussian", env)
    rollouts = env.rollout(policy, 16, seeded(0))
    # Every step ends its episode, so that the true value is the reward.
    ends, truth = torch.ones_like(rollouts.alive), rollouts.states[..., 1].square() * 5
    rollouts = replace(rollouts, rewards=truth, terminated=ends, last=ends)
    seen, errors = rollouts.states[..., 0] < -0.9, {}
    for revise in (False, True):
        baseline = make_critic("compatible", env, policy).baseline
        baseline.bootstrap(rollouts, torch.ones(800).double(), 0.99, 0.95)
        baseline.bootstrap(rollouts, seen.flatten().double(), 0.99, 0.95, revise)
        errors[revise] = (baseline(rollouts.states[~seen]) - truth[~seen]).abs().mean()
    assert errors[True] < 0.1 * errors[False]
