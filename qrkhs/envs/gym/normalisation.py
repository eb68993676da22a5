"""Wrappers that normalise by running statistics.

Left running, each copy would have statistics of its own, and one number would stand for different
states in training and in evaluation. So they are measured once, and then held fixed everywhere.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from qrkhs._core.errors import InputError, warn
from qrkhs.envs.gym.adapter import Game, layers
from qrkhs.envs.gym.checks.determinism import Trial
from qrkhs.envs.spaces import Spaces

Statistics = list[dict[str, Any]]
_KINDS = ("obs_rms", "return_rms")
_STEPS = 2000
_PRIOR_COUNT = 1e-4  # Gymnasium starts from mean 0 and variance 1 with this weight


def settle(
    env: Any, spaces: Spaces, horizon: int, playing: Callable[[], AbstractContextManager[Game]]
) -> None:
    """Fix the statistics of `env`, and put them in `spaces`. `playing` lends a copy to measure."""
    running = [type(layer).__name__ for layer, _ in _found(env) if layer.update_running_mean]
    if running:
        with playing() as game:
            for _ in Trial(spaces, _STEPS, horizon).steps(game):
                pass
            fix(env, [_read(layer, kind) for layer, kind in _found(game.env)])
        warn(
            f"the normalising statistics of {' and '.join(running)} are now fixed, in your wrapper "
            f"too, at those of {_STEPS:,} random steps; the policy takes observations, and values "
            "count rewards, as the wrapped environment gives them"
        )
    spaces.statistics = [_read(layer, kind) for layer, kind in _found(env)] or None


def fits(env: Any, statistics: Statistics) -> bool:
    """Whether `env` has the wrappers that these statistics came from."""
    theirs = [(saved["kind"], np.shape(saved["mean"])) for saved in statistics]
    return theirs == [(kind, np.shape(getattr(layer, kind).mean)) for layer, kind in _found(env)]


def fix(env: Any, statistics: Statistics | None) -> None:
    """Give the normalising wrappers of `env` these statistics, and stop their updates."""
    if statistics is None:
        return
    if not fits(env, statistics):
        raise InputError(
            "the environment lacks the normalising wrappers that the policy was trained with; "
            "wrap it in the same way"
        )
    for (layer, kind), saved in zip(_found(env), statistics, strict=True):
        moments = getattr(layer, kind)
        moments.mean, moments.var = (np.array(saved[n], saved["dtype"]) for n in ("mean", "var"))
        moments.count, layer.update_running_mean = saved["count"], False


def _found(env: Any) -> list[tuple[Any, str]]:
    wrappers = [layer for layer in layers(env) if hasattr(type(layer), "update_running_mean")]
    return [
        (layer, kind)
        for layer in wrappers
        for kind in _KINDS
        if all(hasattr(vars(layer).get(kind), name) for name in ("mean", "var", "count"))
    ]


def _read(layer: Any, kind: str) -> dict[str, Any]:
    moments = getattr(layer, kind)
    mean, var = np.asarray(moments.mean), np.asarray(moments.var)
    if layer.update_running_mean:  # what has not varied yet is left unscaled, not blown up
        var = np.where(var * moments.count < 1.01 * _PRIOR_COUNT * (1 + mean**2), 1, var)
    return {
        "kind": kind,
        "mean": mean.tolist(),
        "var": var.tolist(),
        "count": float(moments.count),
        "dtype": str(var.dtype),
    }
