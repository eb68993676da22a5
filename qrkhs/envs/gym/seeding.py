"""Finding, seeding and restoring an environment's NumPy, Python and PyTorch random generators."""

import contextlib
import hashlib
import pickle
import random
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np
import torch

from qrkhs.envs.gym.object_graph import walk

_GENERATOR_TYPES = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
# The global generators behind `numpy.random.rand`, `random.random` and `torch.rand`.
GLOBAL: list[Any] = [
    *(getattr(draw, "__self__") for draw in (np.random.rand, random.uniform)),  # noqa: B009
    torch.default_generator,
]


def find(env: Any) -> list[Any]:
    """Return the global generators, and those held by an environment, its spaces or its code."""
    holders = gymnasium.Env | gymnasium.Space
    nodes = [node.np_random if isinstance(node, holders) else node for node in walk(env, code=True)]
    found = {id(node): node for node in (*nodes, *GLOBAL) if isinstance(node, _GENERATOR_TYPES)}
    return [rng for rng in found.values() if not isinstance(rng, random.SystemRandom)]


def seed(generators: Sequence[Any], *keys: int) -> None:
    """Seed each generator in place, with a different seed derived from `keys`."""
    for index, rng in enumerate(generators):
        digest = hashlib.sha256(repr((index, keys)).encode()).digest()
        number = int.from_bytes(digest[:4], "little")
        if isinstance(rng, np.random.Generator):
            rng.bit_generator.state = type(rng.bit_generator)(number).state
        elif isinstance(rng, torch.Generator):
            rng.manual_seed(number)
        else:
            rng.seed(number)


def snapshots(generators: Sequence[Any]) -> list[bytes]:
    """Return the state of each generator as bytes, so that states can be compared."""
    states = map(_state, generators)
    return [pickle.dumps(s.numpy() if isinstance(s, torch.Tensor) else s) for s in states]


@contextlib.contextmanager
def preserved(generators: Sequence[Any]) -> Iterator[None]:
    """Restore the generators' states on exit, whatever the block draws or seeds."""
    states = list(map(_state, generators))
    try:
        yield
    finally:
        for rng, state in zip(generators, states, strict=True):
            if isinstance(rng, np.random.Generator):
                rng.bit_generator.state = state
            elif isinstance(rng, random.Random):
                rng.setstate(state)
            else:
                rng.set_state(state)


def _state(rng: Any) -> Any:
    if isinstance(rng, np.random.Generator):
        return rng.bit_generator.state
    if isinstance(rng, np.random.RandomState):
        return rng.get_state(legacy=False)
    return rng.getstate() if isinstance(rng, random.Random) else rng.get_state()
