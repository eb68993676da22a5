"""Played steps that stand in for the occupancy of a task without a table."""

import functools
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from qrkhs._core.rows import OuterRows, SummedRows
from qrkhs.oracles.base import FiniteOracle, Oracle
from qrkhs.oracles.events import Event, SureEvent


class StepPool(FiniteOracle):
    """X is the term of one of K played steps, each as likely. That is what a circuit reads.

    A classical sample pays for a whole episode, so it is the mean over all steps of the episode of
    such a step. That has the same mean, lies within the same bounds, and varies less.

    Args:
        terms: a row for each step, [K, d].
        episodes: the number of each step's episode, [K].
    """

    def __init__(self, terms: OuterRows, episodes: Tensor) -> None:
        count = len(episodes)
        super().__init__(torch.full((count,), 1 / count, dtype=torch.float64), terms)
        self._terms, self._episodes, self._pool_size = terms.detached(), episodes, count

    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        return self._sample_law.sample_means(samples, count, generator)

    @functools.cached_property
    def _sample_law(self) -> FiniteOracle:
        _, lengths = self._episodes.unique(return_counts=True)
        places = torch.arange(int(lengths.max()), device=lengths.device)
        inside = places < lengths[:, None]
        index = torch.zeros_like(inside, dtype=torch.long)
        index[inside] = self._episodes.argsort(stable=True)
        means = SummedRows(self._terms, index, inside.double() / lengths[:, None])
        law = FiniteOracle(lengths.double() / lengths.sum(), means.dense())
        law._declared = self.bounds()
        return law

    @property
    def _own_event(self) -> Event:
        return SureEvent(self)

    def _with_rows(self, transform: Callable[[OuterRows], OuterRows]) -> Oracle:
        return StepPool(transform(self._terms), self._episodes)
