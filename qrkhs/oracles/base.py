"""The oracle interfaces, and the simplest oracle: an explicit list of outcomes.

A trainer builds an oracle to say what should be estimated, and an estimator queries it.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor
from torch.linalg import vector_norm

from qrkhs._core.errors import InputError
from qrkhs._core.rows import DenseRows, OuterRows, Rows, SummedRows
from qrkhs._core.sampling import multinomial
from qrkhs._core.tensors import as_distribution, as_real

POOL_SIZE = 4096  # samples that approximate a distribution with too many outcomes to list
NUMBERS_AT_ONCE = 2**21  # entries in one batch of a large computation: 16 MB of float64
RowMap = Callable[[OuterRows], OuterRows]  # applies one linear map to every row


@dataclass(frozen=True)
class Bounds:
    """Bounds on a random vector X that an estimator may assume without making a query.

    Attributes:
        low, high: a lower and an upper bound on each coordinate, [d] each.
        l1, l2: upper bounds on the ℓ1 and ℓ2 norms of X.
    """

    low: Tensor
    high: Tensor
    l1: float
    l2: float

    def about(self, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return bounds [...] on the ℓ1, ℓ2 and ℓ∞ norms of X − centre, for `centre` [..., d]."""
        radius = torch.maximum(self.high - centre, centre - self.low)
        l1 = torch.minimum(radius.sum(-1), self.l1 + centre.abs().sum(-1))
        l2 = torch.minimum(vector_norm(radius, dim=-1), self.l2 + vector_norm(centre, dim=-1))
        return l1, l2, torch.minimum(radius.amax(-1), l2)


class Oracle(ABC):
    """A random vector X in R^d, whose mean E[X] is to be estimated.

    One classical query draws one sample. One quantum query applies the binary oracle

        U_X: |0⟩ → Σ_ω √P(ω) |ω⟩ |X(ω)⟩,

    where ω is the outcome of an experiment, such as a trajectory.

    A subclass implements `dim`, `mean`, `bounds` and `sample_means`. To let estimators amplify its
    rare outcomes, it also implements `listable` and `listed`, or derives from `EventfulOracle`.

    Attributes:
        env_steps: the number of environment steps that were simulated so far to draw samples.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 3.6.
    """

    env_steps = 0

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number d of coordinates of X."""

    @abstractmethod
    def mean(self) -> Tensor:
        """Return the exact mean E[X], [d]."""

    @abstractmethod
    def bounds(self) -> Bounds:
        """Return bounds on X. They must hold for every outcome, and must not reveal the mean."""

    @abstractmethod
    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        """Return `count` independent means of `samples` classical samples each, [count, d].

        All randomness must come from `generator`.
        """

    @property
    def listable(self) -> bool:
        """True if `listed` gives the exact distribution, so sampling takes constant time."""
        return False

    @property
    def floor(self) -> float | None:
        """The sampling error of a pool (see `FiniteOracle.pool`), or None if X is not a pool.

        It is the standard error of the pool's mean, in the coordinate where that is largest. More
        queries to the pool cannot reduce this error.
        """
        return None

    def listed(self, generator: Generator) -> FiniteOracle:
        """Return the distribution of X as a list of outcomes.

        If there are too many outcomes to list, return a pool of samples drawn with `generator`.
        """
        return FiniteOracle.pool(self.sample_means(1, POOL_SIZE, generator))


class FiniteOracle(Oracle):
    """A random vector with finitely many outcomes: X = values[k] with probability probs[k].

    Its mean is E[X] = Σ_k probs[k] values[k].

    Args:
        probs: the probability of each outcome, [K].
        values: the value of X at each outcome: [K, d], [K] for a scalar, or `Rows`.

    Examples:
        >>> FiniteOracle([0.25, 0.75], [[4.0], [0.0]]).mean().tolist()
        [1.0]

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 3.6.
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
            wanted = f"[{values.shape[0]}], one for each row of values"
            raise InputError(f"probs has shape {list(probs.shape)}; it must be {wanted}")
        self.probs, self._rows = as_distribution("probs", probs), values
        self._pool_size: int | None = None
        self._declared: Bounds | None = None

    @classmethod
    def pool(cls, samples: Any) -> FiniteOracle:
        """Return a *pool*: the empirical distribution of `samples` [K, d].

        A pool approximates a distribution that is too large to list. Its `floor` is the standard
        error of that approximation.
        """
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
        """The value of X at each outcome, as a dense matrix [K, d]."""
        return self._rows.dense()

    @functools.cached_property
    def floor(self) -> float | None:
        """The largest standard error of a coordinate of a pool's mean; None if X is not a pool."""
        if self._pool_size is None:
            return None
        return float(self.variance().max() / max(1, self._pool_size - 1)) ** 0.5

    def mean(self) -> Tensor:
        return self._rows.combine(self.probs)

    def variance(self) -> Tensor:
        """Return the variance of each coordinate of X, [d]."""
        return (self._rows.weighted_squares(self.probs) - self.mean().square()).clamp_min(0)

    def bounds(self) -> Bounds:
        if self._declared is None:
            norms = (float(self._rows.norms(order).max()) for order in (1, 2))
            self._declared = Bounds(*self._rows.ranges(), *norms)
        return self._declared

    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        batches = self.probs.expand(count, -1).split(max(1, NUMBERS_AT_ONCE // len(self.probs)))
        frequencies = (multinomial(samples, probs, generator) / samples for probs in batches)
        return torch.cat([self._rows.combine(batch) for batch in frequencies])

    def listed(self, generator: Generator) -> FiniteOracle:
        return self

    def _with_rows(self, transform: RowMap) -> Oracle | None:
        """Return the oracle of a linear map of X, or None for a user's own kind of `Rows`."""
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


def with_bounds(oracle: FiniteOracle, bounds: Bounds) -> FiniteOracle:
    """Make `oracle` declare `bounds`, and return it.

    By default a `FiniteOracle` reads its bounds off its outcomes. If it represents another oracle,
    that could tell an estimator more than the other oracle declares.
    """
    oracle._declared = bounds
    return oracle


class GradientOracle(ABC):
    """A function V(θ) that can only be sampled, and whose gradient ∇V is to be estimated.

    One classical query at θ draws a random number whose mean is V(θ). One quantum query applies
    the probability oracle, which encodes V(θ), rescaled to [0, 1], as the probability of a flag
    qubit. The quantum gradient estimator converts that to the phase oracle |θ⟩ → e^(iṼ(θ)) |θ⟩,
    where Ṽ is the normalised value.

    Attributes:
        point: the parameters θ at which the gradient is wanted, [d].
        low, high: a lower and an upper bound on a single sample.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 3.4.
    """

    point: Tensor
    low: float
    high: float
    env_steps = 0
    floor = None

    @property
    def dim(self) -> int:
        """The number d of parameters."""
        return len(self.point)

    @property
    def listable(self) -> bool:
        """True if the time to draw samples does not grow with their number."""
        return False

    @abstractmethod
    def mean(self) -> Tensor:
        """Return the exact gradient ∇V at `point`, [d]."""

    @abstractmethod
    def slope_bound(self) -> float:
        """Return a bound on every |∂V/∂θ_i| that is known without making a query."""

    @abstractmethod
    def values(self, points: Tensor) -> Tensor:
        """Return the exact value V at each of `points` [B, d], as [B]."""

    @abstractmethod
    def sample_values(self, points: Tensor, shots: int, count: int, generator: Generator) -> Tensor:
        """Return `count` means of `shots` samples at each of `points` [B, d], as [count, B].

        The means are independent. All randomness must come from `generator`.
        """
