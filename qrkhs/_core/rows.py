"""Tables of K vectors of length d that need not be stored as a [K, d] matrix.

A kernel policy's score is the outer product of kernel features and a short factor. Keeping that
form makes a task with 40,000 state-action pairs and as many parameters cost megabytes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qrkhs._core import limits

_BLOCK_ENTRIES = 2**21  # 16 MB of float64
_CACHED_ENTRIES = 2**16  # so many stay in the processor's cache between two passes


class Rows(ABC):
    """K vectors of length d, which stand for a matrix [K, d] without being stored as one."""

    def detached(self) -> Rows:
        """The same rows in float64, cut off from autograd's graph."""
        return self

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(K, d): the number of rows, and their length."""

    @abstractmethod
    def block(self, start: int, stop: int) -> Tensor:
        """The rows from `start` up to `stop`, as a matrix [stop − start, d]."""

    @abstractmethod
    def combine(self, weights: Tensor) -> Tensor:
        """Σ_k weights[..., k] row_k for `weights` [..., K], with shape [..., d]."""

    def blocks(self) -> Iterator[Tensor]:
        """All rows, a few megabytes at a time."""
        count, dim = self.shape
        step = max(1, _BLOCK_ENTRIES // dim)
        for start in range(0, count, step):
            yield self.block(start, min(start + step, count))

    def dense(self) -> Tensor:
        """All rows as one matrix [K, d]. It is refused above 2²⁷ entries."""
        count, dim = self.shape
        limits.check_size("entries of a dense table", count * dim, limits.ENTRIES, "use fewer rows")
        return self.block(0, count)

    def norms(self, order: float) -> Tensor:
        """The ℓ-`order` norm of each row, [K]."""
        return torch.cat([torch.linalg.vector_norm(b, order, dim=1) for b in self.blocks()])

    def ranges(self) -> tuple[Tensor, Tensor]:
        """A lower and an upper bound on each coordinate, [d] each."""
        low = torch.stack([block.amin(0) for block in self.blocks()]).amin(0)
        return low, torch.stack([block.amax(0) for block in self.blocks()]).amax(0)

    def weighted_squares(self, weights: Tensor) -> Tensor:
        """Σ_k weights[k] row_k², coordinate by coordinate, for `weights` [K]; [d]."""
        total, start = weights.new_zeros(self.shape[1]), 0
        for block in self.blocks():
            total += weights[start : start + len(block)] @ block.square()
            start += len(block)
        return total


@dataclass(frozen=True)
class DenseRows(Rows):
    """The rows of a plain `matrix` [K, d]."""

    matrix: Tensor

    def detached(self) -> DenseRows:
        return DenseRows(self.matrix.detach().double())

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def block(self, start: int, stop: int) -> Tensor:
        return self.matrix[start:stop]

    def combine(self, weights: Tensor) -> Tensor:
        return weights @ self.matrix


@dataclass(frozen=True)
class OuterRows(Rows):
    """Row k is features[groups[k]] ⊗ factors[k], flattened to length N·m.

    `Policy.scores` gives this form. Rows can be picked by number, as in `rows[index]`.

    Args:
        features: [G, N], or the number N for the identity matrix (one-hot features).
        groups: for each row, its row of `features`; [K].
        factors: [K, m].

    >>> rows = OuterRows(2, torch.tensor([1]), torch.tensor([[3.0, 4.0]]))
    >>> rows.scaled(torch.tensor([2.0])).dense().tolist()
    [[0.0, 0.0, 6.0, 8.0]]
    """

    features: Tensor | int
    groups: Tensor
    factors: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> OuterRows:
        """The rows of a `matrix` [K, d] that has no such structure."""
        return cls(1, matrix.new_zeros(len(matrix), dtype=torch.long), matrix)

    @property
    def feature_shape(self) -> tuple[int, int]:
        """(G, N), the shape of the features."""
        if isinstance(self.features, int):
            return self.features, self.features
        return self.features.shape[0], self.features.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups), self.feature_shape[1] * self.factors.shape[1]

    def __getitem__(self, index: Tensor) -> OuterRows:
        return OuterRows(self.features, self.groups[index], self.factors[index])

    def with_factors(self, factors: Tensor) -> OuterRows:
        """The same features with other `factors` [K, m]."""
        return replace(self, factors=factors)

    def detached(self) -> OuterRows:
        features = self.features if isinstance(self.features, int) else self.features.detach()
        return OuterRows(features, self.groups, self.factors.detach()).to(torch.float64)

    def to(self, dtype: torch.dtype, device: torch.device | None = None) -> OuterRows:
        """The same rows with entries of `dtype`, on `device` (by default, where they are)."""
        features = self.features
        if not isinstance(features, int):
            features = features.to(device, dtype)
        return OuterRows(features, self.groups.to(device), self.factors.to(device, dtype))

    def scaled(self, scales: Tensor) -> OuterRows:
        """Row k times scales[k], for `scales` [K]."""
        return self.with_factors(self.factors * scales[:, None])

    def by_group(self, values: Tensor) -> Tensor:
        """Sums of `values` [K, ...] within each group, [G, ...]."""
        total = values.new_zeros(self.feature_shape[0], *values.shape[1:])
        return total.index_add_(0, self.groups, values)

    def block(self, start: int, stop: int) -> Tensor:
        groups, factors = self.groups[start:stop], self.factors[start:stop]
        if isinstance(self.features, int):
            block = factors.new_zeros(len(groups), self.features, factors.shape[1])
            block[torch.arange(len(groups), device=groups.device), groups] = factors
            return block.flatten(1)
        return (self.features[groups][:, :, None] * factors[:, None, :]).flatten(1)

    def combine(self, weights: Tensor) -> Tensor:
        flat = weights.reshape(-1, weights.shape[-1])
        if isinstance(self.features, int) and self.features == 1:
            return weights @ self.factors
        total = self.by_group(flat.T[:, :, None] * self.factors[:, None, :])
        if not isinstance(self.features, int):
            total = torch.tensordot(self.features, total, dims=([0], [0]))
        return total.transpose(0, 1).reshape(*weights.shape[:-1], -1)

    def dot(self, vector: Tensor) -> Tensor:
        """Each row's inner product with a `vector` [d], as [K]."""
        matrix = vector.reshape(-1, self.factors.shape[1])
        if not isinstance(self.features, int):
            matrix = self.features @ matrix
        return (matrix[self.groups] * self.factors).sum(1)

    def norms(self, order: float) -> Tensor:
        norms = torch.linalg.vector_norm(self.factors, order, dim=1)
        if isinstance(self.features, int):
            return norms
        return norms * torch.linalg.vector_norm(self.features, order, dim=1)[self.groups]

    def ranges(self) -> tuple[Tensor, Tensor]:
        if isinstance(self.features, int) and self.features == 1 and len(self.factors):
            return self.factors.amin(0).clamp_max(0), self.factors.amax(0).clamp_min(0)
        index = self.groups[:, None].expand_as(self.factors)
        zero = self.factors.new_zeros(self.feature_shape[0], self.factors.shape[1])
        low, high = (zero.scatter_reduce(0, index, self.factors, end) for end in ("amin", "amax"))
        if isinstance(self.features, int):
            return low.flatten(), high.flatten()
        # Each `low` is at most 0 and each `high` at least 0, so a feature's sign says which counts.
        least = most = self.features.new_zeros(low.shape[1], self.features.shape[1])
        step = max(1, _CACHED_ENTRIES // least.numel())
        parts = (
            part.split(step) for part in (self.features[:, None], low[..., None], high[..., None])
        )
        for features, below, above in zip(*parts, strict=True):
            for down, up in [(below, above), (above, below)][: 1 + bool(features.amin() < 0)]:
                least = torch.minimum(least, (features * down).amin(0))
                most = torch.maximum(most, (features * up).amax(0))
        return least.T.flatten(), most.T.flatten()

    def weighted_squares(self, weights: Tensor) -> Tensor:
        features = self.features if isinstance(self.features, int) else self.features.square()
        return OuterRows(features, self.groups, self.factors.square()).combine(weights)


@dataclass(frozen=True)
class SummedRows(Rows):
    """Row k is Σ_t coefficients[k, t] terms[index[k, t]]: a sum of scores along a trajectory.

    Args:
        terms: the rows that are summed.
        index: numbers of those rows, [K, T].
        coefficients: [K, T].
    """

    terms: OuterRows
    index: Tensor
    coefficients: Tensor

    def detached(self) -> SummedRows:
        return SummedRows(self.terms.detached(), self.index, self.coefficients.detach().double())

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), self.terms.shape[1]

    def block(self, start: int, stop: int) -> Tensor:
        index, coefficients = self.index[start:stop], self.coefficients[start:stop]
        terms = self.terms[index.flatten()].scaled(coefficients.flatten())
        factors = terms.factors.view(*index.shape, -1)
        groups = terms.groups.view(index.shape)
        if isinstance(terms.features, int):
            total = factors.new_zeros(len(index), terms.features, factors.shape[2])
            return total.scatter_add_(1, groups[..., None].expand_as(factors), factors).flatten(1)
        step = max(1, _BLOCK_ENTRIES // (index.shape[1] * terms.features.shape[1]))
        parts = zip(groups.split(step), factors.split(step), strict=True)
        return torch.cat([(terms.features[g].mT @ f).flatten(1) for g, f in parts])

    def combine(self, weights: Tensor) -> Tensor:
        flat = weights.reshape(-1, weights.shape[-1]).T
        total = flat.new_zeros(self.terms.shape[0], flat.shape[1])
        for index, coefficients in zip(self.index.T, self.coefficients.T, strict=True):
            total.index_add_(0, index, flat * coefficients[:, None])
        return self.terms.combine(total.T).reshape(*weights.shape[:-1], -1)
