"""The tasks of a rare reward and of a faint signal, against their closed forms."""

import pytest
import torch

from qrkhs.envs.builtin import Faint, Lock
from tests.support import close, randn, refused


@pytest.mark.parametrize(("length", "actions", "gamma"), [(1, 2, 1), (7, 3, 0.9), (100, 2, 1)])
def test_a_lock_pays_for_its_key_alone(length, actions, gamma):
    lock, table = Lock(gamma, length=length, actions=actions), randn(length, actions).softmax(1)
    prob = table[torch.arange(length), lock.key].prod()
    close(lock.value(table) / prob, gamma ** (length - 1))
    close(lock.optimal_value(), gamma ** (length - 1))


def test_the_key_is_fixed_by_its_seed():
    assert Lock().key.tolist() == [0, 1, 0, 0, 1, 1, 0, 1, 1, 0]
    assert Lock(seed=1).key.tolist() != Lock().key.tolist()


def test_faint_arms_pay_0_or_1(generator):
    close(Faint(gap=1e-6).value([[0.25, 0.75]]), 0.5 + 0.75e-6, 1e-15)
    rollouts = Faint().rollout(torch.tensor([[0.5, 0.5]]), 100, generator)
    assert rollouts.rewards.unique().tolist() == [0, 1]


def test_bad_options_are_refused():
    with refused("cannot be opened in 3 steps"):
        Lock(horizon=3)
    with refused("actions must be a whole number of at least 2"):
        Lock(actions=1)
    with refused("gap must be"):
        Faint(gap=0.6)
