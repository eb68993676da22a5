"""Vector-valued kernel matching pursuit, which approximates an expansion with fewer centres."""

import torch
from torch import Tensor

from qrkhs._core.errors import InputError, whole, within

_MAX_SWAPS = 200  # bounds the running time; the search ends earlier when no swap helps


def matching_pursuit(
    features: Tensor,
    targets: Tensor,
    *,
    tolerance: float | None = None,
    count: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Choose a few centres and weights such that features[:, columns] @ weights ≈ targets.

    Each step adds the centre c that minimises

        Σ_b ‖μ(s_b) − μ̂(s_b) − κ(s_b, c) β‖²,

    where μ is the target function and μ̂ the approximation so far.

    We go beyond the paper in three ways. All weights are refitted for each candidate. Chosen
    centres are then swapped for others while that lowers the error, because neighbouring centres
    have similar features and a greedy choice can be slightly off. Finally, centres that are not
    needed to meet the tolerance are dropped. The paper's O(log 1/ε) bound on the number of centres
    assumes an orthonormal dictionary, so we stop on the measured residual instead.

    Args:
        features: κ(s_b, c_i) for sample states and candidate centres, [B, N].
        targets: μ(s_b), [B, m].
        tolerance: stop when the root mean square norm of the residuals is at most this.
        count: stop at this many centres.

    Returns:
        The indices [n] of the chosen columns in ascending order, and their weights [n, m].

    Examples:
        >>> targets = torch.tensor([[0.0], [3.0], [0.0]])
        >>> columns, weights = matching_pursuit(torch.eye(3), targets, count=1)
        >>> columns.tolist(), weights.tolist()
        ([1], [[3.0]])

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 3.2 (Equation 25) and Lemma 4.3. The
        paper follows Lever and Stafford, "Modelling policies in MDPs in reproducing kernel Hilbert
        space" (2015), and cites Mallat and Zhang, "Matching Pursuits with Time-Frequency
        Dictionaries" (1993), and Vincent and Bengio, "Kernel matching pursuit" (2002).
    """
    if tolerance is None and count is None:
        raise InputError("matching pursuit needs a tolerance, a count or both")
    available = features.shape[1]
    max_count = available if count is None else min(whole("count", count), available)
    floor = 1e-20 * float(targets.square().sum())  # a smaller squared error is only rounding
    allowed = max(floor, len(targets) * within("tolerance", tolerance or 0, "[0, inf)") ** 2)
    fit = _GreedyFit(features, targets)
    while len(fit.chosen) < max_count and (not fit.chosen or fit.error() > allowed):
        if not fit.add_best():
            break
    for _ in range(_MAX_SWAPS):
        if not fit.exchange(floor):
            break
    while len(fit.chosen) > 1 and fit.drop_within(allowed):
        pass
    columns = torch.tensor(sorted(fit.chosen) or [0], device=features.device)
    return columns, torch.linalg.pinv(features[:, columns]) @ targets


class _GreedyFit:
    """A least-squares fit on a changing subset of the columns.

    Attributes:
        chosen: the indices of the columns in the fit.
        candidates: all columns, with the span of the chosen ones projected out.
        residual: the targets, with the same span projected out.
    """

    def __init__(self, features: Tensor, targets: Tensor) -> None:
        # Only inner products of columns matter, so QR reduces the B rows to at most N + m.
        reduced = torch.linalg.qr(torch.cat([features, targets], 1), mode="r").R
        self.features, self.targets = reduced.split([features.shape[1], targets.shape[1]], 1)
        self.negligible = 1e-14 * self.features.square().sum(0).clamp_min(1e-280)
        self.chosen: list[int] = []
        self.candidates, self.residual = self.features, self.targets

    def error(self) -> float:
        return float(self.residual.square().sum())

    def add_best(self) -> bool:
        """Add the column that lowers the error most. Return False if no column is independent."""
        squares = self.candidates.square().sum(0)
        gains = (self.candidates.T @ self.residual).square().sum(1) / squares
        gain, best = torch.where(squares > self.negligible, gains, -1).max(0)
        if gain < 0:
            return False
        unit = self.candidates[:, best, None] / squares[best].sqrt()
        self.chosen.append(int(best))
        self.candidates = self.candidates - unit @ (unit.T @ self.candidates)
        self.residual = self.residual - unit @ (unit.T @ self.residual)
        return True

    def exchange(self, floor: float) -> bool:
        """Make the best swap of a chosen column for another. Return False if none gains 0.1%."""
        if not self.chosen or self.error() <= floor:
            return False
        # Removing a chosen column returns its unique direction to the residual and the candidates.
        unique = self._unique_directions()
        lost, freed = unique.T @ self.targets, unique.T @ self.features
        squares = self.candidates.square().sum(0) + freed.square()
        products = self.candidates.T @ self.residual + freed[..., None] * lost[:, None]
        gains = torch.where(squares > self.negligible, products.square().sum(-1) / squares, 0)
        change = gains - lost.square().sum(1, keepdim=True)
        change[:, self.chosen] = 0
        if change.max() <= 1e-3 * self.error():
            return False
        slot, column = divmod(int(change.argmax()), change.shape[1])
        self.chosen[slot] = column
        self._project()
        return True

    def drop_within(self, allowed: float) -> bool:
        """Drop the least useful column if the error stays within `allowed`; else return False."""
        loss, slot = (self._unique_directions().T @ self.targets).square().sum(1).min(0)
        if self.error() + float(loss) > allowed:
            return False
        del self.chosen[int(slot)]
        self._project()
        return True

    def _unique_directions(self) -> Tensor:
        """Return, for each chosen column, the unit vector that it adds to the others' span."""
        duals = torch.linalg.pinv(self.features[:, self.chosen]).T
        return duals / duals.norm(dim=0)

    def _project(self) -> None:
        """Recompute `candidates` and `residual` after the chosen columns have changed."""
        span = torch.linalg.qr(self.features[:, self.chosen]).Q
        self.candidates = self.features - span @ (span.T @ self.features)
        self.residual = self.targets - span @ (span.T @ self.targets)
