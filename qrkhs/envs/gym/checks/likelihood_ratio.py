"""A test of whether observed counts contradict stated probabilities.

For probabilities p and counts n with total N, the statistic is the log of a likelihood ratio. Its
alternative hypothesis is a Dirichlet(c·p) mixture of distributions around p:

    log Λ = log Γ(c) − log Γ(c + N) + Σ_k [log Γ(c p_k + n_k) − log Γ(c p_k) − n_k log p_k]

If p is right, Λ is a martingale with mean 1. By Ville's inequality, it ever exceeds 1/α with
probability at most α. This holds even though the explorer chooses what to sample next.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

Test = Sequence[tuple[Any, Any]]  # pairs of (probabilities, counts) whose log Λ are added up
_FALSE_ALARM = 1e-7  # bounds the probability that `rejects` rejects true probabilities
_CONCENTRATIONS = (2, 30, 500)  # the values of c, to detect large, medium and small errors


def rejects(tests: Iterable[Test]) -> bool:
    """Return True if any of the tests rejects its probabilities, with a Bonferroni correction."""
    tests = list(tests)
    threshold = math.log(len(tests) * len(_CONCENTRATIONS) / _FALSE_ALARM)
    return any(
        sum(_log_ratio(probs, counts, concentration) for probs, counts in test) > threshold
        for test in tests
        for concentration in _CONCENTRATIONS
    )


def _log_ratio(probs: Sequence[float], counts: Sequence[float], concentration: float) -> float:
    total = math.lgamma(concentration) - math.lgamma(concentration + sum(counts))
    for prob, count in zip(probs, counts, strict=True):
        if count:
            prior = concentration * prob
            total += math.lgamma(prior + count) - math.lgamma(prior) - count * math.log(prob)
    return total
