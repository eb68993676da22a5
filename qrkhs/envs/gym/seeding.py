"""The random generators that an environment draws from, of NumPy, Python or PyTorch."""

import contextlib
import hashlib
import pickle
import random
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np
import torch

from qrkhs.envs.gym.checks.introspection import walk

_KINDS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
# What `numpy.random.rand`, `random.random` and `torch.rand` draw from.
GLOBAL: list[Any] = [
    *(getattr(draw, "__self__") for draw in (np.random.rand, random.uniform)),  # noqa: B009
    torch.default_generator,
]


def find(env: Any) -> list[Any]:
    """The generators that an environment, its spaces and its code hold, and the global ones."""
    holders = gymnasium.Env | gymnasium.Space
    nodes = [node.np_random if isinstance(node, holders) else node for node in walk(env, code=True)]
    found = {id(node): node for node in (*nodes, *GLOBAL) if isinstance(node, _KINDS)}
    return [die for die in found.values() if not isinstance(die, random.SystemRandom)]


def seed(dice: Sequence[Any], *keys: int) -> None:
    """Give each generator, in place, a stream of its own that `keys` fix."""
    for place, die in enumerate(dice):
        digest = hashlib.sha256(repr((place, keys)).encode()).digest()
        number = int.from_bytes(digest[:4], "little")
        if isinstance(die, np.random.Generator):
            die.bit_generator.state = type(die.bit_generator)(number).state
        elif isinstance(die, torch.Generator):
            die.manual_seed(number)
        else:
            die.seed(number)


def positions(dice: Sequence[Any]) -> list[bytes]:
    """Where each generator is in its stream, in a form that can be compared."""
    states = map(_state, dice)
    return [pickle.dumps(s.numpy() if isinstance(s, torch.Tensor) else s) for s in states]


@contextlib.contextmanager
def borrowed(dice: Sequence[Any]) -> Iterator[None]:
    """Leave these generators as they were, whatever the block draws or seeds."""
    states = list(map(_state, dice))
    try:
        yield
    finally:
        for die, state in zip(dice, states, strict=True):
            if isinstance(die, np.random.Generator):
                die.bit_generator.state = state
            elif isinstance(die, random.Random):
                die.setstate(state)
            else:
                die.set_state(state)


def _state(die: Any) -> Any:
    if isinstance(die, np.random.Generator):
        return die.bit_generator.state
    if isinstance(die, np.random.RandomState):
        return die.get_state(legacy=False)
    return die.getstate() if isinstance(die, random.Random) else die.get_state()
