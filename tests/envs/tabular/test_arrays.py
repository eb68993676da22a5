from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import sparse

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
    with refused("action first"):
        TabularMDP(objects(list(MOVES.swapaxes(0, 1))), PAY, START)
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
