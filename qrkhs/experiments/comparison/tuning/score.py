"""The score that the tuning minimises: queries to target, with a penalty for unreliability."""

import math
import statistics
from collections.abc import Sequence

from qrkhs.experiments.comparison.runs import Trace
from qrkhs.experiments.comparison.statistics import SuccessRates, required_successes

LATE_FACTOR = 4  # a seed is late if it needs over this many times the queries to target
UNRELIABLE_FACTOR = 2  # a score this many times the queries to target marks an unreliable setting
_FAILURE_FACTOR = 100  # a late seed may never arrive, so it counts as this many times as slow
_FORGIVEN_FRACTION = 1 / 40  # one late seed in 40 hardly endangers a success rate of 90%
# Beyond 12 iterations, a run twice as long must lower the score by a factor of 2^0.2 to be better.
_SHORT_RUN, _LENGTH_EXPONENT = 12, 0.2


def score(traces: Sequence[Trace]) -> float:
    """Return the score of a setting from its `traces`, one for each seed. Lower is better.

    With n seeds, let q_k be the smallest total of queries at which k of them are at the goal, and
    let m = ⌈0.9 n⌉, so that q_m is the queries to target. Over the K = n − m + 1 slowest ranks,

        score = (Π_{k=m..n} min(q_k, 4 q_m))^(1/K) · (100 / 4)^(f/K)

        f = max(0, #{k : q_k > 4 q_m} − ⌊n / 40⌋).

    This is the geometric mean of q_m, …, q_n, with a penalty for late seeds, whose q_k exceeds
    4 q_m. One seed in 40 may be late and count as only 4 q_m; each of the f others counts as
    100 q_m. A setting that only just brings 90% of the seeds to the goal, and loses the rest,
    therefore scores far worse than its queries to target. The score is ∞ if q_m is.
    """
    rates, seeds = SuccessRates(traces), len(traces)
    ranks = range(required_successes(seeds), seeds + 1)
    totals = [max(1, rates.queries_to_target(rank)) for rank in ranks]
    if totals[0] == math.inf:
        return math.inf
    deadline = LATE_FACTOR * totals[0]
    late = sum(total > deadline for total in totals)
    failures = max(0, late - int(_FORGIVEN_FRACTION * seeds))
    mean = statistics.geometric_mean(min(total, deadline) for total in totals)
    return mean * (_FAILURE_FACTOR / LATE_FACTOR) ** (failures / len(totals))


def iteration_limit_penalty(iterations: int, allowed: int) -> int:
    """Return the factor on the score of a setting that needed `iterations` of those `allowed`.

    A setting that needs over half of them, and more than 12, is unreliable: another seed may run
    out of iterations.
    """
    return UNRELIABLE_FACTOR if iterations > max(_SHORT_RUN, allowed / 2) else 1


def length_penalty(iterations: int) -> float:
    """Return max(1, `iterations` / 12)^0.2, the factor on a score when settings are ranked.

    A smaller budget over more iterations often needs about the same total. Without this penalty,
    random differences would lead the search to ever longer runs, which are slow to emulate.
    """
    return max(1, iterations / _SHORT_RUN) ** _LENGTH_EXPONENT
