"""The occupancy oracle of a sampled environment, approximated by the steps of rollouts."""

import functools

import torch
from torch import Generator, Tensor

from qrkhs._core.rows import OuterRows, SummedRows
from qrkhs.oracles.base import FiniteOracle, Oracle, RowMap, with_bounds
from qrkhs.oracles.events import Event, SureEvent


class StepPool(FiniteOracle):
    """The empirical occupancy oracle: X = terms[k] for one of K sampled steps, drawn uniformly.

    Its mean is E[X] = (1/K) Σ_k terms[k]. It replaces the paper's U_X where the environment has no
    transition table, so that the occupancy is unknown. This approximation is ours.

    A quantum query prepares a single step. A classical query costs a whole episode, so its sample
    is the mean term of the episode that contains the drawn step. That has the same mean and bounds,
    and a smaller variance.

    Args:
        terms: the vector of each step, [K, d].
        episodes: the index of each step's episode, [K].

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definitions 6.1 and 6.2, for U_X.
    """

    def __init__(self, terms: OuterRows, episodes: Tensor) -> None:
        count = len(episodes)
        super().__init__(torch.full((count,), 1 / count, dtype=torch.float64), terms)
        self._terms, self._episodes, self._pool_size = terms.detached(), episodes, count

    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        return self._sample_distribution_.sample_means(samples, count, generator)

    @functools.cached_property
    def _sample_distribution_(self) -> FiniteOracle:
        """The mean term of each episode, with a probability proportional to its length."""
        _, lengths = self._episodes.unique(return_counts=True)
        positions = torch.arange(int(lengths.max()), device=lengths.device)
        inside = positions < lengths[:, None]
        index = torch.zeros_like(inside, dtype=torch.long)
        index[inside] = self._episodes.argsort(stable=True)
        means = SummedRows(self._terms, index, inside.double() / lengths[:, None])
        probs = lengths.double() / lengths.sum()
        return with_bounds(FiniteOracle(probs, means.dense()), self.bounds())

    @property
    def _own_event(self) -> Event:
        return SureEvent(self)

    def _with_rows(self, transform: RowMap) -> Oracle:
        return StepPool(transform(self._terms), self._episodes)
