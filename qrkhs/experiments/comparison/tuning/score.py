"""The score that the tuning minimises: queries to target, with a margin for the seeds' luck."""

import math

from qrkhs.experiments.comparison.statistics import TARGET_RATE, SuccessRates

_UNRELIABLE = 3  # the factor on the queries to target of a setting that has no margin
_FEW_ITERATIONS = 12  # up to this many, a run may use all the iterations that the user allows


def allowed_misses(seeds: int) -> int:
    """Return how many of `seeds` may miss the goal if the success rate is to have a margin.

    The margin is one standard error above 90%, so that the setting is likely to hold on new seeds.
    That allows no miss among 10 seeds, 2 among 40, and 5 among 80.
    """
    margin = math.sqrt(TARGET_RATE * (1 - TARGET_RATE) / seeds)
    return max(0, round(seeds * (1 - TARGET_RATE - margin)))


def score(rates: SuccessRates) -> float:
    """Return the score of a setting from its success `rates`. Lower is better.

    With n seeds, let q_k be the smallest total of queries at which k of them are at the goal. Then

        score = min(q_{n − allowed_misses(n)}, 3 q_{⌈0.9 n⌉}).

    The first term is the queries to target with a margin. The second applies to a setting that
    only just brings 90% of the seeds to the goal, and loses the rest.
    """
    with_margin = rates.queries_to_target(rates.seeds - allowed_misses(rates.seeds))
    return max(1, min(with_margin, _UNRELIABLE * rates.queries_to_target()))


def cost(score: float, iterations: int, allowed: int, seeds: int) -> float:
    """Return the number by which settings are ranked: score · iterations^a.

    A smaller budget over more `iterations` often needs about the same total. Without this penalty,
    random differences would lead the search to ever longer runs, which are slow to emulate. And a
    short run's score is the more overstated, since it counts whole iterations. Fewer `seeds` have
    more luck, so a falls from 0.35 on 4 seeds to 0.18 on 40. The cost doubles if over half of the
    `allowed` iterations are needed: other seeds may run out.
    """
    nearly_out = iterations > max(_FEW_ITERATIONS, allowed / 2)
    return score * max(1, iterations) ** _exponent(seeds) * (2 if nearly_out else 1)


def total_at_cost(cost: float, per_iteration: float, seeds: int) -> float:
    """Return the total at which a run of `per_iteration` queries an iteration has this `cost`."""
    return min(cost, per_iteration * (cost / per_iteration) ** (1 / (1 + _exponent(seeds))))


def _exponent(seeds: int) -> float:
    return 0.1 + 0.5 / math.sqrt(max(4, seeds))
