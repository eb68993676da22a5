"""Weighted ridge regression that no repeated or nearly repeated input can break."""

import functools

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.rows import OuterRows

# A squared feature this small counts as zero. A saturated policy's scores would overflow a solve.
_NOTHING = 1e-40
_RANK = 1e-14  # an eigenvalue below this share of the largest is rounding
_UNPENALISED = 1e-12  # a penalty this small cannot keep a Cholesky factor stable


class Ridge:
    """Minimises the weighted mean of (y − ⟨w, x⟩)², plus λ‖w‖², for any number of targets y.

    λ is `penalty` times `scale`: the mean diagonal of the Gram matrix G, or `least_scale` if that
    is larger. With penalty 0 the solution is the one of least norm. One-hot features
    make G block diagonal, and each block is then solved apart.

    Args:
        rows: the inputs x, [K, d].
        weights: how much each counts, [K]. They are scaled to sum to 1.
        penalty: λ, relative to `scale`.
        least_scale: the least that `scale` may be.
        metric: for rows κ(s, c) ⊗ factor, the Gram matrix K [N, N] of the centres c. The penalty
            is then on the RKHS norm, as if the features were whitened by K's Cholesky factor.
            Wherever λ is added to G, it stands for λ K ⊗ I.
    """

    def __init__(
        self,
        rows: OuterRows,
        weights: Tensor,
        penalty: float,
        least_scale: float = 0,
        metric: Tensor | None = None,
    ) -> None:
        self.rows, self.weights = rows, weights / weights.sum()
        self._matrix = gram = self._gram()
        self.scale = _add_penalty(gram, penalty, max(least_scale, _NOTHING), metric)
        self._factor, failed = torch.linalg.cholesky_ex(gram)
        self._spectral = penalty < _UNPENALISED or bool(failed.any())
        if self._spectral:
            values, vectors = torch.linalg.eigh(gram)
            kept = values > (_RANK * values.amax(-1, keepdim=True)).clamp_min(_NOTHING)
            self._factor = vectors * torch.where(kept, values.rsqrt(), 0)[..., None, :]

    def fit(self, targets: Tensor) -> Tensor:
        """The best w [d] for `targets` [K]."""
        return self.solve(self.rows.combine(self.weights * targets))

    def solve(self, vector: Tensor) -> Tensor:
        """(G + λ)⁺ times a `vector` [d]."""
        columns = vector.reshape(len(self._factor), -1, 1)
        if self._spectral:
            return (self._factor @ (self._factor.mT @ columns)).flatten()
        return torch.cholesky_solve(columns, self._factor).flatten()

    def whiten(self, rows: OuterRows) -> OuterRows:
        """Each of the `rows` [K, d] times (G + λ)^(−1/2). One-hot rows stay one-hot."""
        blocks = self._root_powers[0]
        if isinstance(rows.features, int) and rows.features == len(blocks) > 1:
            columns = (blocks[rows.groups, i] * rows.factors for i in range(blocks.shape[1]))
            return rows.with_factors(torch.stack([column.sum(1) for column in columns], 1))
        dense = rows.dense().view(len(rows.groups), len(blocks), -1)
        return OuterRows.of((dense.transpose(0, 1) @ blocks).transpose(0, 1).flatten(1))

    def colour(self, vector: Tensor) -> Tensor:
        """(G + λ)^(1/2) times a `vector` [d]: the inverse of `whiten`."""
        blocks = self._root_powers[1]
        return (blocks @ vector.reshape(len(blocks), -1, 1)).flatten()

    def whitened_error(self, errors: Tensor) -> float:
        """The RMS coordinate that `whiten` makes of independent `errors` of these sizes, [d]."""
        blocks = self._root_powers[0]
        return float((blocks.square() @ errors.view(len(blocks), -1, 1).square()).mean().sqrt())

    @functools.cached_property
    def _root_powers(self) -> tuple[Tensor, Tensor]:
        """The symmetric roots, which mix coordinates least and so keep the rows' ℓ1 norms low."""
        values, vectors = torch.linalg.eigh(self._matrix)
        roots = values.clamp_min((_RANK * values.max()).clamp_min(_NOTHING)).sqrt()[:, None]
        return (vectors / roots) @ vectors.mT, (vectors * roots) @ vectors.mT

    def largest_eigenvalue(self) -> Tensor:
        """The largest eigenvalue of G + λ."""
        return torch.linalg.eigvalsh(self._matrix).max()

    def _gram(self) -> Tensor:
        rooted = self.rows.scaled(self.weights.sqrt())
        if isinstance(rooted.features, int) and rooted.features > 1:
            columns = [rooted.by_group(rooted.factors * f[:, None]) for f in rooted.factors.T]
            return torch.stack(columns, 1)
        dim = rooted.shape[1]
        limits.check_size("parameters", dim, limits.PARAMETERS_IN_A_SOLVE, "use fewer centres")
        gram = self.weights.new_zeros(dim, dim)
        for block in rooted.blocks():
            gram.addmm_(block.T, block)
        return gram[None]


def _add_penalty(gram: Tensor, penalty: float, least: float, metric: Tensor | None) -> Tensor:
    """Add the penalty's matrix to the blocks of `gram` in place, and give its scale."""
    if metric is None:
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        scale = (diagonal.sum() / diagonal.count_nonzero().clamp_min(1)).clamp_min(least)
        diagonal += penalty * scale
        return scale
    count, dim = len(metric), gram.shape[-1]
    alike = gram.view(count, dim // count, count, -1).diagonal(dim1=1, dim2=3)  # [N, N, m]
    scale = (torch.linalg.solve(metric, alike.sum(-1)).trace() / dim).clamp_min(least)
    alike += penalty * scale * metric[:, :, None]
    return scale
