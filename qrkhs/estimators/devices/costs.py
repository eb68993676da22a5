"""The query cost of each experiment. One query is one use of the oracle or of its inverse.

The paper's Definition 3.4 builds a phase oracle from a probability oracle, and gives the cost only
asymptotically. To count queries, we use the Jacobi-Anger expansion

    exp(i t f) = Σ_k i^k J_k(t) W^k,    where W = exp(i arccos f),

and J_k is a Bessel function. W is one step of a quantum walk and takes two oracle calls. Keeping
the terms with |k| ≤ K costs 2K queries, and has an error of at most 2 Σ_{k>K} |J_k(t)|.
Throughout, t is called the `strength` of the phase, and the allowed error η its `tolerance`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, optimize, special
from torch import Tensor

# One run of phase estimation is within one grid cell of the truth with at least this probability.
WITHIN_A_CELL = 8 / math.pi**2
# The share of δ reserved for the error of the phase oracle's polynomial, and again for truncation.
TOLERANCE_SHARE = 0.02
# Bessel sums are exact up to this degree. Beyond it, their Airy limit gives K to within 0.2.
_EXACT_DEGREES = 200


def grover_queries(rounds: Any) -> Any:
    """Return 2k + 1, the cost of one shot after k Grover rounds."""
    return 2 * rounds + 1


def phase_estimation_queries(points: Any) -> Any:
    """Return 2M − 1, the cost of one run of phase estimation on a register of M points."""
    return 2 * points - 1


def phase_queries(strength: float, tolerance: float) -> int:
    """Return 2K, the cost of applying the phase exp(i t f) for a mean f in [−1, 1]."""
    return 2 * degree(strength, tolerance)


@functools.lru_cache(maxsize=4096)
def degree(strength: float, tolerance: float) -> int:
    """Return the smallest degree K whose Jacobi-Anger tail 2 Σ_{k>K} |J_k(t)| is at most η."""
    if strength <= 0:
        return 0
    if strength <= _EXACT_DEGREES:
        first = int(strength)
        return max(1, first + int((_bessel_tails(first, strength) <= tolerance).argmax()))
    steps = strength
    for _ in range(8):  # a fixed-point iteration, since the excess depends weakly on K
        steps = strength + _excess_degree(steps, tolerance)
    return math.ceil(steps)


@functools.lru_cache(maxsize=4096)
def strongest_phase(queries: float, tolerance: float) -> float:
    """Return the largest t that costs at most `queries`; the inverse of `phase_queries`.

    The result is lowered very slightly, so that rounding cannot push its cost over `queries`.
    """
    steps = int(queries // 2)
    if steps < 1:
        return 0.0
    if steps > _EXACT_DEGREES:
        return (steps - _excess_degree(steps, tolerance)) * (1 - 1e-14) - 1e-6
    root = optimize.brentq(
        lambda t: _bessel_tails(steps, t)[0] - tolerance, 0, steps, xtol=1e-300, rtol=1e-10
    )
    return root * (1 - 1e-8)


def _bessel_tails(first: int, strength: float) -> np.ndarray:
    """Return 2 Σ_{k>K} |J_k(t)| for K = first, first + 1, …, until the terms are negligible."""
    orders = first + 1 + np.arange(30 + int(16 * strength ** (1 / 3)))
    return 2 * np.abs(special.jv(orders, strength))[::-1].cumsum()[::-1]


def _excess_degree(steps: float, tolerance: float) -> float:
    """Return K − t for a large K, where the Bessel functions approach the Airy function.

    The leading term is z (K/2)^⅓, with z from `_airy_point`. The other terms are a correction and
    a safety margin; the tests compare the result with the exact sums.
    """
    z, width = _airy_point(tolerance), ((steps + 0.5) / 2) ** (1 / 3)
    return z * width - 0.15 * z**2 / width - 0.5 + 0.02 + 0.002 * z**3 / width**3


@functools.cache
def _airy_point(tolerance: float) -> float:
    """Return the z that solves 2 ∫_z^∞ Ai(x) dx = η."""

    def excess(z: float) -> float:
        tail = integrate.quad(lambda x: special.airy(x)[0], z, z + 15, epsabs=0, epsrel=1e-9)[0]
        return math.log(2 * tail / tolerance)

    return optimize.brentq(excess, 0, 40)


@functools.lru_cache(maxsize=4096)
def median_runs(delta: float, success: float = WITHIN_A_CELL) -> int:
    """Return the smallest odd number of runs whose median fails with probability at most δ.

    Each run succeeds with probability `success`, and the median fails only if most runs do.
    """
    runs = 1
    while special.bdtrc(runs // 2, runs, 1 - success) > delta:
        runs += 2
    return runs


def for_each(cost: Callable[[float, float], float], values: Tensor, tolerance: float) -> Tensor:
    """Apply `cost(value, tolerance)` to each of the `values` [n], once for each distinct value."""
    entries = values.tolist()
    costs = {value: cost(value, tolerance) for value in set(entries)}
    return values.new_tensor([costs[value] for value in entries])
