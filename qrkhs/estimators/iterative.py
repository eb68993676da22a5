"""Iterative amplitude estimation."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from qrkhs._core.errors import TrainingError
from qrkhs.estimators.amplitude import ByCoordinate
from qrkhs.estimators.device import Device

_MOST_ROUNDS = 400
_CANDIDATES = np.arange(32)


class IterativeAE(ByCoordinate):
    """Grinko, Gacon, Zoufal and Woerner's estimator, with Clopper-Pearson intervals.

    It keeps an interval for θ. Each round takes the deepest circuit under which the flag's
    chance is still monotone on that interval, but none deeper than the target needs. Every look
    at the counts spends a part of what is left of δ, so the guarantee holds however it stops.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
    """

    def _least(self, delta: float) -> int:
        return _shots(delta)

    def _chances(
        self, device: Device, active: Tensor, budget: int | None, error: Tensor | None, delta: float
    ) -> Tensor:
        # The state is a few numbers for each flag and the intervals need SciPy, so use NumPy.
        going = active.cpu().numpy().flatten()
        size, batch = len(going), _shots(delta)
        wanted = np.zeros(size) if error is None else error.cpu().numpy().flatten()
        left = np.full(size, math.inf if budget is None else float(budget))
        low, high, risk = np.zeros(size), np.full(size, math.pi / 2), np.full(size, delta)
        calls, quadrant, hits, seen = np.ones(size), np.zeros(size), np.zeros(size), np.zeros(size)
        sharpness = -special.ndtri(delta / 8) / (2 * batch**0.5)  # θ's half-width × calls
        for _ in range(_MOST_ROUNDS):
            (i,) = going.nonzero()
            if not len(i):
                chances = (np.sin(low) ** 2 + np.sin(high) ** 2) / 2
                return torch.from_numpy(chances).view(active.shape).to(active.device)
            if budget is None:
                slope = np.sin(2 * np.clip(math.pi / 4, low[i], high[i]))
                enough = 1.1 * sharpness * slope / wanted[i]
            else:
                enough = left[i] / batch
            deeper = _deepest(low[i], high[i], calls[i], enough)
            moved = i[deeper > calls[i]]
            calls[i] = deeper
            quadrant[moved] = np.floor(calls[moved] * (low[moved] + high[moved]) / math.pi)
            hits[moved] = seen[moved] = 0
            shots = np.zeros(size)
            shots[i] = np.minimum(
                np.maximum(batch, np.floor(seen[i] / 2)), np.floor(left[i] / calls[i])
            )
            rounds, asked = (
                torch.from_numpy(x).view(active.shape).to(active.device)
                for x in (calls // 2, shots)
            )
            hits += device.amplify(rounds, asked).cpu().numpy().flatten()
            seen, left = seen + shots, left - shots * calls
            spent = risk[i] * np.clip(calls[i] / np.maximum(enough, 1) / 2, 0.01, 0.4)
            risk[i] -= spent
            low[i], high[i] = angle_interval(hits[i], seen[i], spent, calls[i], quadrant[i])
            width = np.sin(high[i] + low[i]) * np.sin(high[i] - low[i])
            going[i] = (width > 2 * wanted[i]) & (left[i] >= calls[i])
        raise TrainingError(f"iae did not finish in {_MOST_ROUNDS} rounds; raise epsilon")


def _shots(delta: float) -> int:
    """Shots a round: enough that the interval usually shrinks to a third of a quadrant."""
    return math.ceil(6 * math.log(8 / delta))


def _deepest(low: np.ndarray, high: np.ndarray, calls: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A large odd n ≤ `most` that maps [low, high] into one quadrant; else `calls` as it is."""
    top = np.minimum(most, math.pi / 2 / np.maximum(high - low, 1e-17))
    stride = np.maximum(1, np.floor(top / 128))
    tried = (
        2 * (np.floor((top - 1) / 2)[:, None] - np.floor(stride[:, None] * _CANDIDATES**1.1)) + 1
    )
    first, last = (tried * (2 / math.pi * end)[:, None] for end in (low, high))
    fits = (last <= np.floor(first + 1e-12) + 1 + 1e-12) & (tried >= 1.6 * calls[:, None])
    return np.maximum(calls, np.where(fits, tried, 0).max(1))


def angle_interval(
    hits: np.ndarray,
    seen: np.ndarray,
    risk: np.ndarray | float,
    calls: np.ndarray,
    quadrant: np.ndarray | int,
) -> tuple[np.ndarray, np.ndarray]:
    """The Clopper-Pearson interval of sin²(calls·θ), as one of θ."""

    def least_angle(count: np.ndarray) -> np.ndarray:
        chance = special.betaincinv(np.maximum(count, 1), seen - count + 1, risk / 2)
        return np.arcsin(np.sqrt(chance)) * (count > 0)

    rising = np.where(quadrant % 2 == 0, hits, seen - hits)
    start = quadrant * math.pi / 2
    return (start + least_angle(rising)) / calls, (
        start + math.pi / 2 - least_angle(seen - rising)
    ) / calls
