import io
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.io import loadmat, savemat

from qrkhs.envs import TabularMDP
from tests.support import close, refused, seeded

S, A = 4, 3
RANDOM = np.random.default_rng(0)
MOVES = RANDOM.dirichlet(np.ones(S), (S, A)) * (RANDOM.random((S, A, S)) < 0.6) + np.eye(S)[:, None]
MOVES[0, 0] += 0.1  # one full row, so that there are as many outcomes as states
MOVES /= MOVES.sum(-1, keepdims=True)
PAY = RANDOM.normal(size=(S, A, S)) * (RANDOM.random((S, A, S)) < 0.7)
START = np.full(S, 1 / S)


def objects(matrices):
    array = np.empty(len(matrices), object)
    array[:] = matrices
    return array


FORMS = {
    "dense": lambda table: table,
    "big-endian": lambda table: table.astype(">f8"),
    "fractions": np.vectorize(Fraction, [object]),
    "torch COO": lambda table: torch.tensor(table).to_sparse(),
    "torch hybrid": lambda table: torch.tensor(table).to_sparse(2),
    "torch CSR": lambda table: torch.tensor(table).flatten(0, 1).to_sparse_csr(),
    "a row a pair": lambda table: sparse.csr_matrix(table.reshape(-1, S)),
    "a matrix an action": lambda table: [sparse.lil_array(m) for m in table.swapaxes(0, 1)],
    "an array of them": lambda table: objects([sparse.csc_matrix(m) for m in table.swapaxes(0, 1)]),
    "dense cells": lambda table: objects(list(table.swapaxes(0, 1))),
    "unit axes": lambda table: table[None, ..., None],
    "a matrix a state": lambda table: tuple(map(sparse.coo_array, table)),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_tables(form):
    write = FORMS[form]
    for moves, pay in [(write(MOVES), write(PAY)), (write(MOVES), PAY), (MOVES, write(PAY))]:
        env = TabularMDP(moves, pay, START)
        close(env.transitions, MOVES)
        close(env.rewards, (MOVES * PAY).sum(-1))


def test_a_sampled_step_gets_the_reward_of_the_state_that_it_reaches():
    rollouts = TabularMDP(MOVES, PAY, START, horizon=5).rollout(torch.ones(S, A) / A, 50, seeded(0))
    close(rollouts.rewards, PAY[rollouts.states, rollouts.actions, rollouts.next_states], 0)


def test_rewards_by_state_and_by_pair():
    pay = PAY[..., 0]
    close(TabularMDP(MOVES, pay[:, 0], START).rewards, pay[:, [0] * A])
    close(TabularMDP(MOVES, sparse.csr_array(pay), START[None]).rewards, pay)


def test_rewards_may_come_action_first_when_the_transitions_do():
    env = TabularMDP(FORMS["a matrix an action"](MOVES), PAY.swapaxes(0, 1), START)
    close(env.rewards, (MOVES * PAY).sum(-1))


def test_a_large_sparse_table_stays_sparse():
    count = 50_000
    ring = sparse.eye_array(count, k=1) + sparse.eye_array(count, k=1 - count)
    env = TabularMDP(
        [sparse.eye_array(count), ring], [0 * ring, 2 * ring], np.ones(count) / count, 1, 3
    )
    assert env.optimal_value() == pytest.approx(6)


def test_axes_in_another_order_get_a_hint():
    with refused(r"action first, \[A, S, S\].*transpose\(transitions"):
        TabularMDP(MOVES.swapaxes(0, 1), PAY, START)
    with refused("action last"):
        TabularMDP(MOVES.swapaxes(1, 2), PAY, START)
    with refused(r"action first.*transpose\(rewards"):
        TabularMDP(MOVES, PAY.swapaxes(0, 1), START)
    with refused(r"action first, \[A, S\]"):
        TabularMDP(MOVES, PAY[..., 0].T, START)
    with pytest.warns(UserWarning, match="one matrix for each action"):
        env = TabularMDP([sparse.eye_array(2), sparse.csr_array([[0, 1], [1, 0]])], [0, 1], [1, 0])
    assert env.transitions[0].tolist() == [[1, 0], [0, 1]]


def test_what_has_no_value_is_refused():
    with refused("masked"):
        TabularMDP(MOVES, np.ma.masked_less(PAY, 0), START)
    with refused("no entry for an episode's end"):
        TabularMDP(np.ones((S, A, 1)), PAY, START, successors=-np.ones((S, A, 1)))


def through_matlab(arrays, **options):
    file = io.BytesIO()
    savemat(file, arrays)
    loaded = loadmat(file, **options)
    return {name: loaded[name] for name in arrays}


@pytest.mark.parametrize("squeeze", [False, True])
@pytest.mark.parametrize("form", ["dense", "dense cells", "an array of them", "a row a pair"])
def test_what_loadmat_gives(form, squeeze):
    arrays = {"transitions": FORMS[form](MOVES), "initial": np.eye(S, dtype=np.uint8)[1]}
    arrays |= {"gamma": 0.5, "horizon": np.uint8(200), "states": np.arange(S), "actions": [1, 2, 4]}
    by_state = np.arange(S, dtype=np.int16)
    for given, meant in (FORMS[form](PAY), PAY), (by_state, by_state), (PAY[..., :1], PAY[..., 0]):
        env = TabularMDP(**through_matlab(arrays | {"rewards": given}, squeeze_me=squeeze))
        expected = TabularMDP(MOVES, meant, np.eye(S)[1], 0.5, 200)
        close(env.optimal_value(), expected.optimal_value())
        steps = env.rollout(torch.ones(S, A) / A, 3, seeded(0), 2)
        paid = np.broadcast_to(meant.T, (S, A, S)).T
        close(steps.rewards, paid[steps.states, steps.actions, steps.next_states].astype(float))


def test_an_ambiguous_order_of_axes_is_named():
    cube = np.array([[[1, 0], [1, 0]], [[0, 1], [0.5, 0.5]]])
    cells = through_matlab({"cells": objects(list(cube))})["cells"]
    with pytest.warns(UserWarning, match=r"read as \[A, S, S\]"):
        close(TabularMDP(cells, [0, 1], [1, 0]).transitions, cube.swapaxes(0, 1))
    with pytest.warns(UserWarning, match=r"read as \[S, A, S\]"):
        close(TabularMDP(cells[0], [0, 1], [1, 0]).transitions, cube)
    with refused("sums to 2.*action last"):
        TabularMDP(cube.swapaxes(1, 2), [0, 1], [1, 0])


@pytest.mark.parametrize("style", ["%.3f", "%.4f", "%.5f", "%.3g"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_probabilities_that_were_rounded_for_print(style, dtype):
    printed = np.char.mod(style, MOVES).astype(dtype)
    env = TabularMDP(printed, PAY, printed[0, 0])
    close(env.transitions, printed / printed.sum(-1, keepdims=True, dtype=float))
    close(env.initial, env.transitions[0, 0])


def test_a_sum_that_rounding_does_not_explain():
    for start in [0.3, 0.3, 0.3, 0], [0.997, 0, 0, 0], [0.3331, 0.3331, 0.3331, 0]:
        with refused("must sum to 1"):
            TabularMDP(MOVES, PAY, start)
    with pytest.warns(UserWarning, match="sums to 0.99"):
        close(TabularMDP(MOVES, PAY, [0.33, 0.33, 0.33, 0]).initial, [1 / 3] * 3 + [0])
