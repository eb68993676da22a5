"""Iterative amplitude estimation."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from qrkhs._core.errors import TrainingError
from qrkhs.estimators.amplitude.canonical import ByCoordinate
from qrkhs.estimators.devices.base import Device, Shell
from qrkhs.estimators.devices.hardware import Hardware, deepest, hardware_of

_MOST_ROUNDS = 400
_LEAST_RISK = 1e-12
_CANDIDATES = np.arange(32)
# At its limit of depth it changes circuits, and starts its counts afresh, for this much more
# information a query.
_WORTH_A_CHANGE = 1.3
_HELD = math.pi / 4  # half a quadrant


class IterativeAE(ByCoordinate):
    """Grinko, Gacon, Zoufal and Woerner's estimator, with Clopper-Pearson intervals.

    It keeps an interval for θ. Each round takes the deepest circuit under which the flag's
    chance is still monotone on that interval, but none deeper than the target needs. Every look
    at the counts spends a part of what is left of δ, so the guarantee holds however it stops.

    On a limited computer the depth stops at `max_depth`, or at 1/(2·`noise`). From there on it
    takes the circuit that tells most for its queries, and the intervals allow for the noise.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        max_depth: the most oracle calls in one circuit; see `Hardware`.
        noise: the chance that one oracle call depolarises the state.
    """

    def _least(self, delta: float) -> int:
        return _shots(delta)

    def _chances(
        self, device: Device, active: Tensor, budget: int | None, error: Tensor | None, delta: float
    ) -> Tensor:
        low, high = narrow_angles(device, active, budget, error, delta)
        chances = (np.sin(low) ** 2 + np.sin(high) ** 2) / 2
        return torch.from_numpy(chances).to(active.device)


def narrow_angles(
    device: Device,
    active: Tensor,
    budget: Tensor | int | None,
    error: Tensor | None,
    delta: float,
    shell: Shell | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The ends [trials, flags] of intervals for θ, each of which misses with chance `delta`.

    Each `active` flag spends its `budget`, or goes on until it is known to within its `error`. That
    is an error of the chance for a coordinate's flag, and of θ itself for those of a `shell`.
    """
    # The state is a few numbers for each flag and the intervals need SciPy, so use NumPy.
    going = active.cpu().numpy().flatten()
    size, batch = len(going), _shots(delta)
    wanted = np.zeros(size) if error is None else error.cpu().numpy().flatten()
    each = torch.as_tensor(math.inf if budget is None else budget, dtype=torch.float64)
    left = each.expand(active.shape).cpu().numpy().flatten()
    going = going & (left >= 1)
    low, high, risk = np.zeros(size), np.full(size, math.pi / 2), np.full(size, delta)
    calls, quadrant, hits, seen = np.ones(size), np.zeros(size), np.zeros(size), np.zeros(size)
    sharpness = -special.ndtri(delta / 8) / (2 * batch**0.5)  # θ's half-width × calls
    hardware, used = hardware_of(device), np.zeros(size)
    most = deepest(hardware, 0.5)
    if budget is not None:
        # A wrong quadrant is never put right, and would swamp an error that goes on falling.
        risk *= np.clip(most * batch / left.clip(1), _LEAST_RISK / delta, 1)
    for _ in range(_MOST_ROUNDS):
        (i,) = going.nonzero()
        if not len(i):
            return low.reshape(active.shape), high.reshape(active.shape)
        if budget is None:
            slope = np.sin(2 * np.clip(math.pi / 4, low[i], high[i])) if shell is None else 1
            enough = 1.1 * sharpness * slope / wanted[i]
        else:
            enough = left[i] / batch
        deeper = _deepest(low[i], high[i], calls[i], np.minimum(enough, most))
        # The flags j are held: their intervals would allow far deeper circuits than the device.
        j = i[:0] if hardware.ideal else i[(enough > most) & (high - low < _HELD / most)[i]]
        if len(j):
            deeper[np.isin(i, j)] = _most_telling(low[j], high[j], calls[j], most, hardware)
        moved = i[deeper != calls[i]]
        calls[i] = deeper
        quadrant[moved] = np.floor(calls[moved] * (low[moved] + high[moved]) / math.pi)
        hits[moved] = seen[moved] = 0
        shots, survival = np.zeros(size), hardware.survival(calls[i]) if hardware.noise else 1
        shots[i] = np.maximum(np.rint(batch / survival**2), np.floor(seen[i] / 2))
        if len(j):  # the last circuit of a budget must have most of it to itself
            more = np.where(left[j] < 6 * used[j], math.inf, used[j] // (2 * calls[j]))
            shots[j] = np.maximum(shots[j], more)
        shots = np.minimum(shots, np.floor(left / calls))
        rounds, asked = (
            torch.from_numpy(x).view(active.shape).to(active.device) for x in (calls // 2, shots)
        )
        hits += device.amplify(rounds, asked, shell).cpu().numpy().flatten()
        seen, left, used = seen + shots, left - shots * calls, used + shots * calls
        spent = risk[i] * np.clip(calls[i] / np.maximum(enough, 1) / 2, 0.01, 0.4)
        risk[i] -= spent
        spoilt = ((1 - survival) / 2,) * 2 if hardware.noise else None
        low[i], high[i] = angle_interval(hits[i], seen[i], spent, calls[i], quadrant[i], spoilt)
        width = np.sin(high[i] + low[i]) * np.sin(high[i] - low[i])
        width = width if shell is None else high[i] - low[i]
        going[i] = (width > 2 * wanted[i]) & (left[i] >= calls[i])
    raise TrainingError(f"iae did not finish in {_MOST_ROUNDS} rounds; raise epsilon")


def _shots(delta: float) -> int:
    """Shots a round: enough that the interval usually shrinks to a third of a quadrant."""
    return math.ceil(6 * math.log(8 / delta))


def _deepest(low: np.ndarray, high: np.ndarray, calls: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A large odd n ≤ `most` that maps [low, high] into one quadrant; else `calls` as it is."""
    tried, fits = _candidates(low, high, most)
    return np.maximum(calls, np.where(fits & (tried >= 1.6 * calls[:, None]), tried, 0).max(1))


def _most_telling(
    low: np.ndarray, high: np.ndarray, calls: np.ndarray, most: int, hardware: Hardware
) -> np.ndarray:
    """The odd n ≤ `most` with the most Fisher information a query, unless `calls` comes near it.

    Under noise a circuit is blind near the turning points of its sine, so it counts at the worse
    end of [low, high].
    """
    tried, fits = _candidates(low, high, most)
    tried = np.column_stack([calls, np.where(fits & (tried >= 1), tried, calls[:, None])])
    contrast = hardware.survival(tried) ** 2
    slope = np.minimum(*(np.sin(2 * tried * end[:, None]) ** 2 for end in (low, high))) + 1e-12
    information = tried * contrast * slope / (1 - contrast + contrast * slope)
    information[:, 0] *= _WORTH_A_CHANGE
    return tried[np.arange(len(tried)), information.argmax(1)]


def _candidates(
    low: np.ndarray, high: np.ndarray, most: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray]:
    """Large odd n ≤ `most`, [flags, n], and which of them map [low, high] into one quadrant."""
    top = np.minimum(most, math.pi / 2 / np.maximum(high - low, 1e-17))
    stride = np.maximum(1, np.floor(top / 128))
    tried = (
        2 * (np.floor((top - 1) / 2)[:, None] - np.floor(stride[:, None] * _CANDIDATES**1.1)) + 1
    )
    first, last = (tried * (2 / math.pi * end)[:, None] for end in (low, high))
    return tried, last <= np.floor(first + 1e-12) + 1 + 1e-12


def angle_interval(
    hits: np.ndarray,
    seen: np.ndarray,
    risk: np.ndarray | float,
    calls: np.ndarray,
    quadrant: np.ndarray | int,
    spoilt: tuple[np.ndarray | float, np.ndarray | float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The Clopper-Pearson interval of sin²(calls·θ), as one of θ.

    `spoilt` holds the chances that noise makes a shot a hit, and that it makes it a miss.
    """

    def least_angle(count: np.ndarray, of_hits: np.ndarray | bool) -> np.ndarray:
        chance = special.betaincinv(np.maximum(count, 1), seen - count + 1, risk / 2)
        if spoilt is not None:
            chance = np.clip((chance - np.where(of_hits, *spoilt)) / (1 - sum(spoilt)), 0, 1)
        return np.arcsin(np.sqrt(chance)) * (count > 0)

    even, start = quadrant % 2 == 0, quadrant * math.pi / 2
    rising = np.where(even, hits, seen - hits)
    low, high = least_angle(rising, even), least_angle(seen - rising, np.logical_not(even))
    return (start + low) / calls, (start + math.pi / 2 - high) / calls
