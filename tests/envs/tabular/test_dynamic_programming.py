import copy
import pickle

import pytest
import torch
from torch.func import grad, hessian, jvp, vmap

from qrkhs.envs import TabularMDP
from qrkhs.envs.tabular import sampling, transition_operator
from qrkhs.envs.tabular.mdp import outcome_arrays
from qrkhs.envs.tabular.recurrence import linear_recurrence
from tests.support import close, randn, seeded

SIZES = pytest.mark.parametrize("states", [5, 70], ids=["dense", "sparse"])


def listed_mdp(states, horizon=4):
    """Three outcomes a pair, with repeats, impossible ones, and ends of the episode."""
    probs = randn(states, 2, 3, seed=1).relu() + torch.tensor([0.1, 0, 0])
    return TabularMDP(
        probs / probs.sum(-1, keepdim=True),
        randn(states, 2, 3, seed=2),
        randn(states, seed=3).softmax(0),
        0.9,
        horizon,
        successors=torch.randint(-1, states, (states, 2, 3), generator=seeded(4)),
    )


def by_powers(env, table):
    moves = torch.einsum("sa,sat->st", table, env.transitions)
    visits = sum(env.gamma**t * env.initial @ moves.matrix_power(t) for t in range(env.horizon))
    return visits @ (table * env.rewards).sum(1), visits[:, None] * table


@SIZES
@pytest.mark.parametrize("horizon", [1, 4])
def test_the_sweeps_equal_powers_of_the_matrix(states, horizon):
    env = listed_mdp(states, horizon)
    table = randn(states, 2).softmax(1).requires_grad_()
    value, occupancy = by_powers(env, table)
    (gradient,) = torch.autograd.grad(value, table)
    close(torch.autograd.grad(3 * env.value(table), table)[0], 3 * gradient)
    for given in (table, table.detach(), table.detach()[None], table.detach().T.contiguous().T):
        close(env.value(given).squeeze(), value)
        close(env.occupancy(given).squeeze(), occupancy)
        close(env.value_weights(given).squeeze(), table * gradient)
        close(env.value_weights(given, True).squeeze(), occupancy * env.q_values(table)[0])


@SIZES
def test_every_kind_of_derivative_passes_through(states):
    env, table = listed_mdp(states), randn(states, 2).softmax(1)
    direction = randn(states, 2, seed=5)

    def reference(table):
        return by_powers(env, table)[0]

    close(grad(lambda x: x * env.value(table))(randn(1)[0]), reference(table))
    with torch.inference_mode():
        env.value_weights(table)
    curvature = hessian(reference)(table)
    close(hessian(env.value)(table), curvature)
    close(torch.autograd.functional.hessian(env.value, table, vectorize=True), curvature)
    close(vmap(grad(env.value))(table[None])[0], grad(reference)(table))
    close(vmap(env.value)(table[None])[0], reference(table))
    with torch.autograd.forward_ad.dual_level():
        dual = env.value(torch.autograd.forward_ad.make_dual(table, direction))
        slope = torch.autograd.forward_ad.unpack_dual(dual).tangent
    close(slope, jvp(reference, (table,), (direction,))[1])
    close(
        torch.autograd.functional.jacobian(env.occupancy, table, vectorize=True),
        torch.func.jacrev(lambda table: by_powers(env, table)[1])(table),
    )
    env.rewards.requires_grad_()
    close(torch.autograd.grad(env.value(table), env.rewards)[0], by_powers(env, table)[1])


@SIZES
def test_sweeps_are_reused_until_anything_changes(states, monkeypatch):
    env, table, made = listed_mdp(states), randn(states, 2).softmax(1), []
    kind = transition_operator.SparseDynamics if states == 70 else transition_operator.DenseDynamics
    original = kind.policy_matrix
    monkeypatch.setattr(kind, "policy_matrix", lambda *a, **k: made.append(a) or original(*a, **k))
    for _ in range(2):
        for method in (env.value, env.occupancy, env.value_weights):
            method(table.clone()).zero_()  # what a caller does to a result reaches no other
    assert len(made) == 2
    changes = (
        lambda: None,
        lambda: table.data.copy_(table.flip(1)),
        lambda: env.rewards.data.mul_(2),
        lambda: env.initial.data.copy_(env.initial.flip(0)),
        lambda: setattr(env, "gamma", 0.5),
        lambda: setattr(env, "horizon", 2),
    )
    for change in changes:
        change()
        close(env.value(table), by_powers(env, table)[0])
        close(env.occupancy(table), by_powers(env, table)[1])


def test_a_gradient_belongs_to_the_table_that_it_was_asked_of():
    env = listed_mdp(70)
    first, second = (randn(70, 2, seed=s).softmax(1).requires_grad_() for s in (0, 1))
    (env.value(first) - env.value(second)).backward()
    close(first.grad, grad(lambda table: by_powers(env, table)[0])(first))
    close(-second.grad, grad(lambda table: by_powers(env, table)[0])(second))


def test_an_mdp_with_cached_sweeps_can_be_copied():
    env, table = listed_mdp(70), randn(70, 2).softmax(1)
    weights = env.value_weights(table)
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert torch.equal(twin.value_weights(table), weights)


def test_a_table_in_which_every_step_ends_the_episode():
    rewards, ends = randn(70, 2), torch.full((70, 2, 1), -1)
    env = TabularMDP(torch.ones(70, 2, 1), rewards, torch.ones(70) / 70, successors=ends)
    close(env.value_weights(torch.full((70, 2), 0.5)), rewards / 140)
    close(env.optimal_value(), rewards.amax(1).mean())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_sparse_sweeps_on_a_gpu():
    env, table = listed_mdp(70), randn(70, 2).softmax(1)
    weights = env.value_weights(table)
    close(env.to("cuda").value_weights(table).cpu(), weights)


def test_the_probability_of_an_event_on_a_large_table(monkeypatch):
    env, tables = listed_mdp(70), randn(2, 70, 2).softmax(-1)
    arrays = outcome_arrays(env) | {"rewards": (env._payoffs > 1.5).double()}
    env = TabularMDP(**arrays, initial=env.initial, gamma=env.gamma, horizon=env.horizon)
    cases = [(tables[0], 4, 0), (tables[0], 4, 0), (tables[1], 4, 0), (tables[1], 3, 0)]
    cases.append((tables[1], 3, 1))
    plain = [sampling.EpisodeSampler(env, *case).chance for case in cases]
    monkeypatch.setattr(sampling, "_SPARSE_EDGES", 1)
    close([sampling.EpisodeSampler(env, *case).chance for case in cases], plain)
    assert len(set(plain)) == 4


@pytest.mark.parametrize("count", [1, 2, 7, 8])
@pytest.mark.parametrize(("size", "sparse"), [(5, False), (70, False), (5, True), (140, True)])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_every_way_to_run_a_linear_recurrence_agrees_with_a_plain_loop(size, sparse, count):
    matrix, (offset, first) = randn(size, size).relu() / size, randn(2, size, seed=1)
    expected = [first]
    while len(expected) < count:
        expected.append(offset + matrix @ expected[-1])
    given = matrix.to_sparse_csr() if sparse else matrix
    close(linear_recurrence(given, offset, first, count), torch.stack(expected))
