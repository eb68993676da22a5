"""A count-based explorer, which steers the check of a table towards the least-tried actions."""

import random
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from qrkhs.envs.gym.checks.likelihood_ratio import Test
from qrkhs.envs.gym.table import Outcomes
from qrkhs.envs.gym.tolerance import RewardTolerance

_DISCOUNT = 0.99  # discounts an action's novelty for each step that it takes to get there
_TRIES_PER_OUTCOME = 4  # the target for a random (s, a) that is reached by setting the state


class Explorer:
    """Chooses the actions with which a table is checked, and counts the outcomes that occur.

    A pair (s, a) that has been tried n times has the novelty 1/(1 + c·n), where c is 1 if the pair
    is deterministic and 0.1 otherwise. The explorer is greedy with respect to

        Q(s, a) = max(novelty(s, a), 0.99·E[V(s′) | s, a]),

    where the expectation uses the table, and V(s) = max_a Q(s, a) is updated on each visit to s.
    """

    def __init__(self, table: Outcomes, rng: random.Random) -> None:
        self._table, self._draw = table, rng.random
        self._rewards = RewardTolerance(r for row in table for pair in row for _, _, r in pair)
        self._counts: dict[tuple[int, int], list[int]] = {}
        self._novelty = [[1.0] * len(row) for row in table]
        self._novelty_values = [1.0] * len(table) + [0.0]  # index −1 is the end of the episode
        self._survival_values = [1.0] * len(table) + [0.0]

    def novel_action(self, state: int) -> int:
        """Return the least-tried action, or one that soon leads to a little-tried action."""
        later = [_DISCOUNT * value for value in self._expected(state, self._novelty_values)]
        q_values = list(map(max, self._novelty[state], later))
        return self._greedy(state, q_values, self._novelty_values)

    def safe_action(self, state: int) -> int:
        """Return an action that is least likely to end the episode, now or later."""
        q_values = self._expected(state, self._survival_values)
        return self._greedy(state, q_values, self._survival_values)

    def record(self, state: int, action: int, next_state: int, reward: float) -> bool:
        """Count an outcome, and return True if the table lists it, up to float32 rounding."""
        outcomes = self._table[state][action]
        for slot, (_, successor, payoff) in enumerate(outcomes):
            if successor == next_state and self._rewards.same(payoff, reward):
                counts = self._counts.setdefault((state, action), [0] * len(outcomes))
                counts[slot] += 1
                decay = 1 if len(outcomes) == 1 else 0.1  # a random outcome needs more tries
                self._novelty[state][action] = 1 / (1 + decay * sum(counts))
                return True
        return False

    def tried(self) -> list[tuple[int, int]]:
        """Return the pairs (s, a) that have been tried."""
        return list(self._counts)

    def tries_needed(self, state: int, action: int) -> int:
        """Return how many more times a pair should be tried."""
        width = len(self._table[state][action])
        target = 1 if width == 1 else _TRIES_PER_OUTCOME * width
        return target - sum(self._counts.get((state, action), ()))

    def tests(self) -> Iterator[Test]:
        """Yield the counts to test: all pairs together, each pair alone, and pools of pairs.

        A pool adds up the pairs with the same probabilities, for one action or for all actions.
        """
        pairs, pools = [], defaultdict[Any, Any](int)
        for (state, action), counts in self._counts.items():
            probs = tuple(prob for prob, _, _ in self._table[state][action])
            if len(probs) > 1:
                pairs.append((probs, counts))
                for key in (probs, action), (probs, None):
                    pools[key] += np.array(counts)
        yield list(pairs)
        yield from ([pair] for pair in pairs)
        yield from ([(probs, counts)] for (probs, _), counts in pools.items())

    def _expected(self, state: int, values: list[float]) -> list[float]:
        """Return E[values(s′) | state, a] for each action a."""
        return [sum(p * values[s] for p, s, _ in outcomes) for outcomes in self._table[state]]

    def _greedy(self, state: int, q_values: list[float], values: list[float]) -> int:
        """Update the state's entry in `values`, and return a best action. Ties break at random."""
        values[state] = max(q_values)
        jittered = [value * (1 + 1e-6 * self._draw()) for value in q_values]
        return jittered.index(max(jittered))
