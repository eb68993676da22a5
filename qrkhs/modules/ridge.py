"""Weighted ridge regression that stays stable when inputs are repeated or nearly repeated."""

import functools

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.rows import OuterRows

# Smaller squared features count as zero, or a nearly deterministic policy would overflow a solve.
_ZERO = 1e-40
_RANK_CUTOFF = 1e-14  # an eigenvalue below this fraction of the largest is rounding error
_MIN_PENALTY = 1e-12  # with a smaller penalty, the Cholesky factorisation is unstable


class Ridge:
    """A weighted ridge regression, factorised once and then solved for any number of targets.

    For inputs x_b, targets y_b and sample weights p_b that sum to 1, it finds

        w = argmin Σ_b p_b (y_b − ⟨w, x_b⟩)² + λ‖w‖² = (G + λ)⁺ Σ_b p_b y_b x_b,

    where G = Σ_b p_b x_b x_bᵀ is the Gram matrix. With λ = 0 this is the solution of least norm.
    One-hot features make G block diagonal, and each block is then solved separately.

    Args:
        rows: the inputs x_b, [B, d].
        weights: the sample weights, [B]. They are normalised to sum to 1.
        penalty: the relative penalty: λ = `penalty` × `scale`.
        least_scale: a lower bound on `scale`.
        metric: for rows of the form κ(s, ·) ⊗ factor, the Gram matrix K [N, N] of the centres. The
            penalty is then on the RKHS norm, so λ K ⊗ I takes the place of λ in all formulas. This
            is the same as whitening the features by the Cholesky factor of K.

    Attributes:
        scale: the mean of the non-zero diagonal entries of G, or `least_scale` if that is larger.
            With a `metric`, it is the mean of all diagonal entries after that whitening.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 3.4 and Section 6.3.2 (Equation 63).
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
        self.scale = _add_penalty(gram, penalty, max(least_scale, _ZERO), metric)
        self._spectral = penalty < _MIN_PENALTY
        if not self._spectral:
            self._factor, failed = torch.linalg.cholesky_ex(gram)
            self._spectral = bool(failed.any())
        if self._spectral:
            values, vectors = torch.linalg.eigh(gram)
            kept = values > (_RANK_CUTOFF * values.amax(-1, keepdim=True)).clamp_min(_ZERO)
            self._factor = vectors * torch.where(kept, values.rsqrt(), 0)[..., None, :]

    def fit(self, targets: Tensor) -> Tensor:
        """Return the weights w [d] that best fit `targets` [B]."""
        return self.solve(self.rows.combine(self.weights * targets))

    def solve(self, vector: Tensor) -> Tensor:
        """Return (G + λ)⁺ times a `vector` [d]."""
        columns = vector.reshape(len(self._factor), -1, 1)
        if self._spectral:
            return (self._factor @ (self._factor.mT @ columns)).flatten()
        return torch.cholesky_solve(columns, self._factor).flatten()

    def whiten(self, rows: OuterRows) -> OuterRows:
        """Multiply each of the `rows` [B, d] by (G + λ)^(−1/2). One-hot rows stay one-hot."""
        blocks = self._root_powers[0]
        if isinstance(rows.features, int) and rows.features == len(blocks) > 1:
            columns = (blocks[rows.groups, i] * rows.factors for i in range(blocks.shape[1]))
            return rows.with_factors(torch.stack([column.sum(1) for column in columns], 1))
        dense = rows.dense().view(len(rows.groups), len(blocks), -1)
        return OuterRows.of((dense.transpose(0, 1) @ blocks).transpose(0, 1).flatten(1))

    def colour(self, vector: Tensor) -> Tensor:
        """Undo the whitening of a `vector` [d], by multiplying it by (G + λ)^(1/2)."""
        blocks = self._root_powers[1]
        return (blocks @ vector.reshape(len(blocks), -1, 1)).flatten()

    def whitened_error(self, errors: Tensor) -> float:
        """Return the root mean square error of a coordinate after whitening.

        `errors` [d] holds the standard deviations of independent errors before whitening.
        """
        blocks = self._root_powers[0]
        return float((blocks.square() @ errors.view(len(blocks), -1, 1).square()).mean().sqrt())

    @functools.cached_property
    def _root_powers(self) -> tuple[Tensor, Tensor]:
        """The symmetric matrices (G + λ)^(−1/2) and (G + λ)^(1/2), block by block.

        Symmetric roots mix the coordinates least, which keeps the ℓ1 norms of whitened rows low.
        """
        values, vectors = torch.linalg.eigh(self._matrix)
        roots = values.clamp_min((_RANK_CUTOFF * values.max()).clamp_min(_ZERO)).sqrt()[:, None]
        return (vectors / roots) @ vectors.mT, (vectors * roots) @ vectors.mT

    def largest_eigenvalue(self) -> Tensor:
        """Return the largest eigenvalue of G + λ."""
        return torch.linalg.eigvalsh(self._matrix).max()

    def _gram(self) -> Tensor:
        """Return the diagonal blocks of G, [blocks, n, n]. Dense features give a single block."""
        weighted = self.rows.scaled(self.weights.sqrt())
        if isinstance(weighted.features, int) and weighted.features > 1:
            columns = [weighted.by_group(weighted.factors * f[:, None]) for f in weighted.factors.T]
            return torch.stack(columns, 1)
        dim = weighted.shape[1]
        limits.check_size("parameters", dim, limits.PARAMETERS_IN_A_SOLVE, "use fewer centres")
        gram = self.weights.new_zeros(dim, dim)
        for block in weighted.blocks():
            gram.addmm_(block.T, block)
        return gram[None]


def _add_penalty(gram: Tensor, penalty: float, min_scale: float, metric: Tensor | None) -> Tensor:
    """Add the penalty term to the blocks of `gram` in place, and return the penalty's scale."""
    if metric is None:
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        scale = (diagonal.sum() / diagonal.count_nonzero().clamp_min(1)).clamp_min(min_scale)
        diagonal += penalty * scale
        return scale
    count, dim = len(metric), gram.shape[-1]
    per_output = gram.view(count, dim // count, count, -1).diagonal(dim1=1, dim2=3)  # [N, N, m]
    scale = (torch.linalg.solve(metric, per_output.sum(-1)).trace() / dim).clamp_min(min_scale)
    per_output += penalty * scale * metric[:, :, None]
    return scale
