"""Fixing the running statistics of `NormalizeObservation` and `NormalizeReward` wrappers.

If the statistics kept changing, each copy of the environment would have its own, and the same
observation would mean different states in training and in evaluation. So they are measured once,
and then held fixed in every copy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qrkhs._core.errors import InputError, warn
from qrkhs.envs.gym import seeding
from qrkhs.envs.gym.adapter import EnvAdapter, layers
from qrkhs.envs.gym.random_rollouts import FixedRollout
from qrkhs.envs.spaces import Spaces

Statistics = list[dict[str, Any]]
_KINDS = ("obs_rms", "return_rms")  # the attributes in which the wrappers keep their statistics
_STEPS = 2000  # the number of random steps over which the statistics are measured
_PRIOR_COUNT = 1e-4  # Gymnasium starts from mean 0 and variance 1 with this weight


def freeze(env: Any, copies: Callable[[int], list[Any]], spaces: Spaces, horizon: int) -> None:
    """Measure and fix any running statistics of `env`, and store all its statistics in `spaces`.

    They are measured on the instance that `copies(1)` returns, which may be `env` itself.
    """
    running = [type(layer).__name__ for layer, _ in _normalisers(env) if layer.update_running_mean]
    if running:
        probe = copies(1)[0]
        with seeding.preserved(generators := seeding.find(probe)):
            adapter = EnvAdapter(probe, spaces, generators)
            for _ in FixedRollout(spaces, _STEPS, horizon).run(adapter):
                pass
            fix(env, [_read(layer, kind) for layer, kind in _normalisers(probe)])
        if probe is not env:
            probe.close()
        warn(
            f"the normalising statistics of {' and '.join(running)} are now fixed, in your wrapper "
            f"too, at their values after {_STEPS:,} random steps; the policy sees the normalised "
            "observations, and values are measured in the wrapped environment's rewards"
        )
    spaces.statistics = [_read(layer, kind) for layer, kind in _normalisers(env)] or None


def fits(env: Any, statistics: Statistics) -> bool:
    """Return True if `env` has the same normalising wrappers that `statistics` came from."""
    shapes = [(kind, np.shape(getattr(layer, kind).mean)) for layer, kind in _normalisers(env)]
    return shapes == [(saved["kind"], np.shape(saved["mean"])) for saved in statistics]


def fix(env: Any, statistics: Statistics | None) -> None:
    """Set the statistics of the normalising wrappers of `env`, and stop them from updating."""
    if statistics is None:
        return
    if not fits(env, statistics):
        raise InputError(
            "the environment lacks the normalising wrappers that the policy was trained with; "
            "wrap it in the same way"
        )
    for (layer, kind), saved in zip(_normalisers(env), statistics, strict=True):
        moments = getattr(layer, kind)
        moments.mean, moments.var = (np.array(saved[n], saved["dtype"]) for n in ("mean", "var"))
        moments.count, layer.update_running_mean = saved["count"], False


def _normalisers(env: Any) -> list[tuple[Any, str]]:
    """Return each normalising wrapper, with the name of the attribute that holds its statistics."""
    wrappers = [layer for layer in layers(env) if hasattr(type(layer), "update_running_mean")]
    return [
        (layer, kind)
        for layer in wrappers
        for kind in _KINDS
        if all(hasattr(vars(layer).get(kind), name) for name in ("mean", "var", "count"))
    ]


def _read(layer: Any, kind: str) -> dict[str, Any]:
    """Return one wrapper's statistics as plain data that a checkpoint can hold."""
    moments = getattr(layer, kind)
    mean, var = np.asarray(moments.mean), np.asarray(moments.var)
    if layer.update_running_mean:  # leave constant coordinates unscaled: their variance is ≈ 0
        var = np.where(var * moments.count < 1.01 * _PRIOR_COUNT * (1 + mean**2), 1, var)
    return {
        "kind": kind,
        "mean": mean.tolist(),
        "var": var.tolist(),
        "count": float(moments.count),
        "dtype": str(var.dtype),
    }
