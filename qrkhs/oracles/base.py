"""The interface between trainers, which say what to estimate, and estimators, which say how."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import DenseRows, OuterRows, Rows, SummedRows
from qrkhs._core.sampling import multinomial
from qrkhs._core.tensors import as_distribution, as_real

POOL_SIZE = 4096  # samples that stand in for a list of outcomes


@dataclass(frozen=True)
class Bounds:
    """What is known of X without a query: each coordinate's range, and its largest norms.

    Attributes:
        low, high: the least and the greatest value of each coordinate, [d] each.
        l1, l2: the largest ℓ1 and ℓ2 norms of X.
    """

    low: Tensor
    high: Tensor
    l1: float
    l2: float

    def about(self, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Bounds on the ℓ1, ℓ2 and ℓ∞ norms of X − centre, [...] each, for `centre` [..., d]."""
        reach = torch.maximum(self.high - centre, centre - self.low)
        l1 = torch.minimum(reach.sum(-1), self.l1 + centre.abs().sum(-1))
        l2 = torch.minimum(reach.norm(dim=-1), self.l2 + centre.norm(dim=-1))
        return l1, l2, torch.minimum(reach.amax(-1), l2)


class Oracle(ABC):
    """A random vector X in R^d. One query draws it once, or prepares its superposition once.

    A subclass gives `dim`, `mean`, `bounds` and `sample_means`. For its rare outcomes to be
    amplified it also gives `listable` and `listed`, or derives from `EventfulOracle`.

    Attributes:
        env_steps: environment steps really played so far to draw samples.
    """

    env_steps = 0

    @property
    @abstractmethod
    def dim(self) -> int:
        """d, the number of coordinates of X."""

    @abstractmethod
    def mean(self) -> Tensor:
        """E[X], exactly, [d]."""

    @abstractmethod
    def bounds(self) -> Bounds:
        """What an estimator may assume. It must hold for every outcome, and not reveal the mean."""

    @abstractmethod
    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        """`count` independent means of `samples` draws each, [count, d].

        All randomness comes from `generator`.
        """

    @property
    def listable(self) -> bool:
        """Whether `listed` gives X itself, so that any number of samples takes the same time."""
        return False

    @property
    def floor(self) -> float | None:
        """If X is a pool of rollouts, the largest standard error of the pool's mean."""
        return None

    def listed(self, generator: Generator) -> FiniteOracle:
        """X as a list of outcomes, or a pool drawn with `generator` where there are too many."""
        return FiniteOracle.pool(self.sample_means(1, POOL_SIZE, generator))


class FiniteOracle(Oracle):
    """X = values[k] with chance probs[k], for `probs` [K] and `values` [K, d] or [K].

    >>> FiniteOracle([0.25, 0.75], [[4.0], [0.0]]).mean().tolist()
    [1.0]
    """

    def __init__(self, probs: Any, values: Any) -> None:
        if not isinstance(values, Rows):
            matrix = as_real("values", values)
            if matrix.dim() not in (1, 2) or not matrix.numel():
                raise InputError(f"values has shape {list(matrix.shape)}; it must be [K, d]")
            values = DenseRows(matrix.reshape(len(matrix), -1))
        values = values.detached()
        probs = as_real("probs", probs, values.block(0, 1).device)
        if probs.shape != values.shape[:1]:
            raise InputError(
                f"probs has shape {list(probs.shape)}; it must be [{values.shape[0]}], "
                "one for each row of values"
            )
        self.probs, self._rows = as_distribution("probs", probs), values
        self._pool_size: int | None = None
        self._declared: Bounds | None = None

    @classmethod
    def pool(cls, samples: Any) -> FiniteOracle:
        """The empirical distribution of `samples` [K, d]. It knows its own `floor`."""
        count = samples.shape[0] if isinstance(samples, Rows) else len(samples)
        oracle = cls(torch.full((count,), 1 / count, dtype=torch.float64), samples)
        oracle._pool_size = count
        return oracle

    @property
    def dim(self) -> int:
        return self._rows.shape[1]

    @property
    def listable(self) -> bool:
        return True

    @property
    def values(self) -> Tensor:
        """The outcomes as a dense [K, d]."""
        return self._rows.dense()

    @functools.cached_property
    def floor(self) -> float | None:
        """For a pool, the largest standard error of its mean; otherwise None."""
        if self._pool_size is None:
            return None
        return float(self.variance().max() / max(1, self._pool_size - 1)) ** 0.5

    def mean(self) -> Tensor:
        return self._rows.combine(self.probs)

    def variance(self) -> Tensor:
        """The variance of each coordinate, [d]."""
        return (self._rows.weighted_squares(self.probs) - self.mean().square()).clamp_min(0)

    def bounds(self) -> Bounds:
        if self._declared is None:
            norms = (float(self._rows.norms(order).max()) for order in (1, 2))
            self._declared = Bounds(*self._rows.ranges(), *norms)
        return self._declared

    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        step = max(1, 2**21 // len(self.probs))
        shares = (
            multinomial(samples, self.probs.expand(min(step, count - done), -1), generator)
            / samples
            for done in range(0, count, step)
        )
        return torch.cat([self._rows.combine(share) for share in shares])

    def listed(self, generator: Generator) -> FiniteOracle:
        return self

    def _with_rows(self, transform: Callable[[OuterRows], OuterRows]) -> Oracle | None:
        rows = self._rows
        if isinstance(rows, SummedRows):
            rows = replace(rows, terms=transform(rows.terms))
        elif isinstance(rows, DenseRows | OuterRows):
            rows = transform(OuterRows.of(rows.matrix) if isinstance(rows, DenseRows) else rows)
        else:
            return None
        oracle = FiniteOracle(self.probs, rows)
        oracle._pool_size = self._pool_size
        return oracle


def speaks_for(oracle: Oracle, shortcut: str, *methods: str) -> bool:
    """Whether `oracle` has the attribute `shortcut`, and no subclass has changed `methods` since.

    A shortcut restates what those methods compute. One inherited from above a class that overrides
    them would describe another random vector.
    """
    for holder in (oracle, *type(oracle).__mro__):
        if shortcut in vars(holder):
            return True
        if any(method in vars(holder) for method in methods):
            return False
    return False


class GradientOracle(ABC):
    """A noisy function V whose gradient at `point` is wanted. A query draws one value of it.

    Attributes:
        point: θ, [d].
        low, high: the range of the draws.
    """

    point: Tensor
    low: float
    high: float
    env_steps = 0
    floor = None

    @property
    def dim(self) -> int:
        """d, the number of parameters."""
        return len(self.point)

    @property
    def listable(self) -> bool:
        """Whether any number of samples takes the same time."""
        return False

    @abstractmethod
    def mean(self) -> Tensor:
        """∇V(θ), exactly, [d]."""

    @abstractmethod
    def slope_bound(self) -> float:
        """A bound on every |∂V/∂θ_i| that takes no query to know."""

    @abstractmethod
    def values(self, points: Tensor) -> Tensor:
        """V at `points` [B, d], exactly, [B]."""

    @abstractmethod
    def sample_values(self, points: Tensor, shots: int, count: int, generator: Generator) -> Tensor:
        """`count` independent means of `shots` draws at each of `points` [B, d], [count, B].

        All randomness comes from `generator`.
        """
