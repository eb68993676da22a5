"""Checks that run an environment, to find out what its episodes depend on."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from qrkhs.envs.gym import seeding
from qrkhs.envs.gym.adapter import EnvAdapter
from qrkhs.envs.gym.object_graph import fingerprint
from qrkhs.envs.gym.random_rollouts import FixedRollout, same_trace
from qrkhs.envs.spaces import Spaces

_LONG_EPISODE = 500  # the second, longer check takes at most twice this many steps
_INSPECT_AFTER = (1, 2, 3, 64)  # inspect the idle copy after this many calls to the other one
SHARED_STATE = (
    "copies of the environment share state, such as a class attribute, a global variable or a "
    "generator with a fixed seed, and would disturb each other"
)
CARRIES_STATE = (
    "the environment carries state from one episode to the next, such as normalising statistics "
    "or a counter, which copies would not share and which no checkpoint holds"
)
IGNORES_SEED = (
    "the environment does not repeat itself from a seed, so runs are not reproducible and its "
    "copies cannot be checked; draw its randomness from self.np_random"
)
COPIES_DIFFER = "copies of the environment differ from each other, even from the same random seed"


def hidden_dependence(
    rollout: FixedRollout, env: EnvAdapter, other: EnvAdapter, spaces: Spaces, horizon: int
) -> str | None:
    """Return what an episode depends on besides its seed and actions, or None if nothing.

    `env` and `other` are two new copies. The same `rollout` must give the same trace when it is
    repeated on `env`, when `other` is stepped in between, and when it is run on `other`. If running
    `env` changes the attributes of the idle `other`, the two have some object in common.
    """
    before = fingerprint(other.env, code=True)
    other_changed, results = False, []
    for result in rollout.run(env):
        results.append(result)
        if len(results) in _INSPECT_AFTER:
            other_changed |= before != fingerprint(other.env, code=True)
    trace = np.stack(results)
    if not same_trace(trace, rollout.trace(env)):
        if same_trace(trace, rollout.trace(other)):
            return CARRIES_STATE
        return SHARED_STATE if other_changed else IGNORES_SEED
    if _is_disturbed(rollout, env, other, trace):
        return SHARED_STATE
    if not same_trace(trace, rollout.trace(other)):
        return COPIES_DIFFER
    if other_changed:  # what changed may be a harmless counter, or matter only late in an episode
        longer = FixedRollout(spaces, 2 * min(horizon, _LONG_EPISODE), horizon)
        return SHARED_STATE if _is_disturbed(longer, env, other, longer.trace(env)) else None
    return None


def generators_used(rollout: FixedRollout, env: EnvAdapter, generators: Sequence[Any]) -> list[Any]:
    """Return those of `generators` that a rollout draws from.

    A generator that `reset` seeds with a constant is left out. The environment means it to give
    that fixed sequence, and seeding it before each step would change the task.
    """
    after_reset = []
    for seed in (1, 2):
        seeding.seed(generators, seed)
        env.reset(seed)
        after_reset.append(seeding.snapshots(generators))
    seeding.seed(generators, 3)
    before = seeding.snapshots(generators)
    rollout.trace(env)
    states = zip(generators, *after_reset, before, seeding.snapshots(generators), strict=True)
    return [rng for rng, first, second, old, new in states if first != second and old != new]


def _is_disturbed(
    rollout: FixedRollout, env: EnvAdapter, other: EnvAdapter, undisturbed: np.ndarray
) -> bool:
    """Return True if the trace of `env` changes when `other` is called twice after each call."""
    background = itertools.chain(rollout.run(other, variant=True), rollout.run(other, variant=True))
    results = []
    for result in rollout.run(env):
        results.append(result)
        list(itertools.islice(background, 2))
    return not same_trace(undisturbed, np.stack(results))
