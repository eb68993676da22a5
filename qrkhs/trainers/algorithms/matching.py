"""The paper's n₂ = n₁, or `rollouts="match"`: as many episodes as the estimator has queries.

Given an error ε in place of a budget, n₁ depends on the critic's bounds, and those depend on the
episodes that it has learned from. So episodes are added in stages until their number reaches n₁.
"""

from collections.abc import Callable

_FIRST_STAGE = 8  # the first stage has one episode for this many queries of the last iteration
_MAX_GROWTH = 32  # the most that a stage multiplies the episodes by, since few predict n₁ poorly
_TOLERANCE = 1.02  # n₁ may exceed the number of episodes by this factor


def match_episodes(
    least: int, last: int, learn: Callable[[int], None], queries_needed: Callable[[], int] | None
) -> int:
    """Add episodes in stages until there are about n₁ of them, and return their number n₂.

    While n₁ is far off, a stage goes no further than n₁ / 2, so that an overestimate of n₁ wastes
    few episodes.

    Args:
        least: the fewest episodes. A critic that has seen no reward would ask for n₁ = 0.
        last: n₁ of the last iteration, or 0 if it is unknown.
        learn: samples a given number of further episodes, and refits the critic to all so far.
        queries_needed: returns n₁ for the present critic. With None there is only one stage.
    """
    done, wanted = 0, max(least, last // _FIRST_STAGE)
    while wanted > _TOLERANCE * done:
        learn(wanted - done)
        done = wanted
        queries = queries_needed() if queries_needed else done
        wanted = queries if queries <= 3 * done else min(queries // 2, _MAX_GROWTH * done)
    return done
