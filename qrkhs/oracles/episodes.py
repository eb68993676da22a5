"""Sums of terms along played episodes, which is what one classical query yields."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.rows import OuterRows, Rows, SummedRows
from qrkhs.envs import Rollouts, TabularMDP
from qrkhs.envs.tabular.sampling import Chain
from qrkhs.oracles.base import POOL_SIZE, FiniteOracle
from qrkhs.oracles.events import Event

NUMBERS_AT_ONCE = 2**21
_MOST_DENSE_ENTRIES = 2**20


class PlayedEvent(Event):
    """The eventful episodes of `chain`, each worth the sum of `terms` that `summed` makes of it.

    Args:
        length: the most steps in an episode.

    Attributes:
        shortcut: an exact way to `sample_means` without playing, which may decline with None.
    """

    shortcut: Callable[[Tensor, Generator], Tensor | None] | None = None

    def __init__(
        self, chain: Chain, length: int, terms: OuterRows, summed: Callable[[Rollouts], SummedRows]
    ) -> None:
        self._chain, self._length, self._terms, self._summed = chain, length, terms, summed
        self.chance = chain.chance

    def sample_means(self, counts: Tensor, generator: Generator) -> Tensor:
        if self.shortcut and (means := self.shortcut(counts, generator)) is not None:
            return means
        limits.check_size(
            "steps that sampling would have to play",
            float(counts.sum()) * self._length,
            limits.PLAYED_STEPS,
            "lower the budget or raise epsilon",
        )
        width = self._terms.factors.shape[1]
        if (counts == 1).all():
            step = max(1, NUMBERS_AT_ONCE // max(self._length * width, self._terms.shape[1]))
            drawn = (self._draw(len(part), generator) for part in counts.split(step))
            return torch.cat([rows.block(0, rows.shape[0]) for rows in drawn])
        parts = counts.split(max(1, NUMBERS_AT_ONCE // self._terms.factors.numel()))
        return torch.cat([self._terms.combine(self._shares(part, generator)) for part in parts])

    def pool(self, generator: Generator) -> FiniteOracle:
        """Eventful episodes that share the event's chance, and one outcome 0 for the rest.

        A pool of plain episodes would lack a rare event altogether, and not know it.
        """
        size = min(POOL_SIZE, 4 * NUMBERS_AT_ONCE // self._length)
        if self.chance == 0:
            return FiniteOracle.pool(self._terms.factors.new_zeros(1, self._terms.shape[1]))
        rows = self._draw(size, generator)
        hits = FiniteOracle.pool(rows)
        if self.chance == 1:
            return hits
        index, coefficients = (
            torch.nn.functional.pad(part, (0, 0, 0, 1)) for part in (rows.index, rows.coefficients)
        )
        probs = torch.cat([self.chance * hits.probs, hits.probs.new_tensor([1 - self.chance])])
        pool = FiniteOracle(probs, SummedRows(rows.terms, index, coefficients))
        pool._pool_size = size
        pool.floor = self.chance * (hits.floor or 0.0)
        return pool

    def _draw(self, episodes: int, generator: Generator) -> SummedRows:
        return self._summed(self._chain.play(episodes, generator))

    def _shares(self, counts: Tensor, generator: Generator) -> Tensor:
        """Each term's mean coefficient over `counts` [n] episodes, [n, terms]."""
        ends, terms = counts.long().cumsum(0), self._terms.shape[0]
        total, step = counts.new_zeros(len(counts) * terms), max(1, NUMBERS_AT_ONCE // self._length)
        for start in range(0, int(ends[-1]), step):
            drawn = self._draw(min(step, int(ends[-1]) - start), generator)
            numbers = start + torch.arange(len(drawn.index), device=ends.device)
            slots = torch.searchsorted(ends, numbers, right=True)[:, None] * terms + drawn.index
            total.index_add_(0, slots.flatten(), drawn.coefficients.flatten())
        return total.view(len(counts), terms) / counts[:, None]


def pairs_of(env: TabularMDP, played: Rollouts) -> Tensor:
    """The number s·A + a of each step's pair, [n, T]."""
    return (played.states * env.n_actions + played.actions).T


def compact(rows: SummedRows) -> Rows | Tensor:
    """`rows` as a matrix where that is small, since a matrix is quicker to sample."""
    return rows.dense() if rows.shape[0] * rows.shape[1] <= _MOST_DENSE_ENTRIES else rows
