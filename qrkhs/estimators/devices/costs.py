"""What each experiment costs. One query is one use of the oracle or of its inverse."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, optimize, special
from torch import Tensor

# One run of phase estimation lands within a cell of the truth with at least this chance.
WITHIN_A_CELL = 8 / math.pi**2
# The share of δ given to the phase oracle's polynomial, and again to truncation.
TOLERANCE_SHARE = 0.02
# Bessel functions are summed up to here. Beyond, their Airy limit is good to a fifth of a step.
_EXACT_DEGREES = 200


def grover_queries(rounds: Any) -> Any:
    """One shot after k Grover rounds."""
    return 2 * rounds + 1


def phase_estimation_queries(points: Any) -> Any:
    """One run of phase estimation on M points."""
    return 2 * points - 1


def phase_queries(strength: float, tolerance: float) -> int:
    """The phase exp(i t f) for a mean f in [−1, 1]: K walk steps of two calls each."""
    return 2 * degree(strength, tolerance)


@functools.lru_cache(maxsize=4096)
def degree(strength: float, tolerance: float) -> int:
    """K, the least degree whose Jacobi-Anger tail 2 Σ_{k>K} |J_k(t)| is at most η."""
    if strength <= 0:
        return 0
    if strength <= _EXACT_DEGREES:
        first = int(strength)
        return max(1, first + int((_tails(first, strength) <= tolerance).argmax()))
    steps = strength
    for _ in range(8):
        steps = strength + _lag(steps, tolerance)
    return math.ceil(steps)


@functools.lru_cache(maxsize=4096)
def strongest_phase(queries: float, tolerance: float) -> float:
    """The largest t that these queries pay for."""
    steps = int(queries // 2)
    if steps < 1:
        return 0.0
    if steps > _EXACT_DEGREES:
        return (steps - _lag(steps, tolerance)) * (1 - 1e-14) - 1e-6
    root = optimize.brentq(
        lambda t: _tails(steps, t)[0] - tolerance, 0, steps, xtol=1e-300, rtol=1e-10
    )
    return root * (1 - 1e-8)


def _tails(first: int, strength: float) -> np.ndarray:
    """The tail for K = first, first + 1, …, for as long as it matters."""
    orders = first + 1 + np.arange(30 + int(16 * strength ** (1 / 3)))
    return 2 * np.abs(special.jv(orders, strength))[::-1].cumsum()[::-1]


def _lag(steps: float, tolerance: float) -> float:
    """K − t in the Airy limit of the Bessel functions, with a margin for the terms left out."""
    z, width = _airy_point(tolerance), ((steps + 0.5) / 2) ** (1 / 3)
    return z * width - 0.15 * z**2 / width - 0.5 + 0.02 + 0.002 * z**3 / width**3


@functools.cache
def _airy_point(tolerance: float) -> float:
    """The z at which twice the integral of Ai from z on is η."""

    def excess(z: float) -> float:
        tail = integrate.quad(lambda x: special.airy(x)[0], z, z + 15, epsabs=0, epsrel=1e-9)[0]
        return math.log(2 * tail / tolerance)

    return optimize.brentq(excess, 0, 40)


@functools.lru_cache(maxsize=4096)
def median_runs(delta: float, success: float = WITHIN_A_CELL) -> int:
    """The least odd number of runs whose median misses with chance at most δ."""
    runs = 1
    while special.bdtrc(runs // 2, runs, 1 - success) > delta:
        runs += 2
    return runs


def for_each(cost: Callable[[float, float], float], values: Tensor, tolerance: float) -> Tensor:
    """One of the functions above, for every entry of a tensor."""
    distinct, index = values.unique(return_inverse=True)
    return values.new_tensor([cost(value, tolerance) for value in distinct.tolist()])[index]
