"""Steering the play that checks a table towards what has been tried least."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

# For each state and action, the (chance, next state or −1, reward) of each outcome.
Outcomes = list[list[list[tuple[float, int, float]]]]
# Draws that are judged together, as pairs of the stated chances and the counts.
Test = Sequence[tuple[Any, Any]]

_FADING = 0.99  # of the pull of an untried action, for each step that it is away
_TRIES = 4  # for each outcome of a pair that is reached only by setting the state


class Guide:
    """Chooses actions by values that it learns from the table as it goes, and keeps the counts."""

    def __init__(self, table: Outcomes, draws: random.Random) -> None:
        self._table, self._draw = table, draws.random
        self._counts: dict[tuple[int, int], list[int]] = {}
        self._novelty = [[1.0] * len(row) for row in table]
        # The last entry, number −1, is the episode's end.
        self._pull, self._safety = ([1.0] * len(table) + [0.0] for _ in range(2))

    def new(self, state: int) -> int:
        """The action that was tried least, or that leads soonest to such a one."""
        onward = self._onward(state, self._pull)
        worth = [max(n, _FADING * o) for n, o in zip(self._novelty[state], onward, strict=True)]
        return self._best(state, worth, self._pull)

    def safe(self, state: int) -> int:
        """An action that is least likely to end the episode, now or later."""
        return self._best(state, self._onward(state, self._safety), self._safety)

    def count(self, state: int, action: int, following: int, reward: float) -> bool:
        """Note an outcome, and say whether the table lists it, up to float32's rounding."""
        outcomes = self._table[state][action]
        for slot, (_, listed, paid) in enumerate(outcomes):
            if listed == following and math.isclose(paid, reward, rel_tol=2e-7, abs_tol=1e-15):
                counts = self._counts.setdefault((state, action), [0] * len(outcomes))
                counts[slot] += 1
                pace = 1 if len(outcomes) == 1 else 0.1  # chances need more tries to judge
                self._novelty[state][action] = 1 / (1 + pace * sum(counts))
                return True
        return False

    def tried(self) -> list[tuple[int, int]]:
        """The pairs that have been played."""
        return list(self._counts)

    def missing(self, state: int, action: int) -> int:
        """How many more tries a pair should have."""
        width = len(self._table[state][action])
        return (1 if width == 1 else _TRIES * width) - sum(self._counts.get((state, action), ()))

    def tests(self) -> Iterator[Test]:
        """Sets of (chances, counts): each pair alone, all pairs, and pooled by like chances."""
        pairs, pools = [], defaultdict[Any, Any](int)
        for (state, action), counts in self._counts.items():
            chances = tuple(chance for chance, _, _ in self._table[state][action])
            if len(chances) > 1:
                pairs.append((chances, counts))
                for key in (chances, action), (chances, None):
                    pools[key] += np.array(counts)
        yield list(pairs)
        yield from ([pair] for pair in pairs)
        yield from ([(chances, counts)] for (chances, _), counts in pools.items())

    def _onward(self, state: int, values: list[float]) -> list[float]:
        return [sum(p * values[s] for p, s, _ in outcomes) for outcomes in self._table[state]]

    def _best(self, state: int, worth: list[float], values: list[float]) -> int:
        values[state] = max(worth)
        jittered = [value * (1 + 1e-6 * self._draw()) for value in worth]
        return jittered.index(max(jittered))
