"""Vector-valued kernel matching pursuit."""

import torch
from torch import Tensor

from qrkhs._core.errors import InputError, whole, within

_MOST_EXCHANGES = 200


def matching_pursuit(
    features: Tensor,
    targets: Tensor,
    *,
    tolerance: float | None = None,
    count: int | None = None,
) -> tuple[Tensor, Tensor]:
    """A few columns and their weights such that features[:, columns] @ weights ≈ targets.

    Each step adds the column that, with all weights refitted, leaves the least residual. It
    stops at `count` columns, or when the root mean square of the residual vectors is at most
    `tolerance`. Neighbouring centres look alike, so a greedy pick can be a near miss: chosen
    columns are then exchanged while that helps, and those that the tolerance can spare dropped.

    Args:
        features: κ(s_b, c_i) for sample states and candidate centres, [B, N].
        targets: the function at those states, [B, m].

    Returns:
        Column numbers [n] in rising order, and weights [n, m].
    """
    if tolerance is None and count is None:
        raise InputError("matching pursuit needs a tolerance, a count or both")
    most = features.shape[1] if count is None else min(whole("count", count), features.shape[1])
    floor = 1e-20 * float(targets.square().sum())
    allowed = max(floor, len(targets) * within("tolerance", tolerance or 0, "[0, inf)") ** 2)
    fit = _Fit(features, targets)
    while len(fit.chosen) < most and (not fit.chosen or fit.error() > allowed):
        if not fit.add_best():
            break
    for _ in range(_MOST_EXCHANGES):
        if not fit.exchange(floor):
            break
    while len(fit.chosen) > 1 and fit.drop_within(allowed):
        pass
    columns = torch.tensor(sorted(fit.chosen) or [0], device=features.device)
    return columns, torch.linalg.pinv(features[:, columns]) @ targets


class _Fit:
    """A set of columns, with the targets and all other columns made orthogonal to it."""

    def __init__(self, features: Tensor, targets: Tensor) -> None:
        # Only the span of the columns matters, so B rows can be reduced to at most N + m.
        reduced = torch.linalg.qr(torch.cat([features, targets], 1), mode="r").R
        self.features, self.targets = reduced.split([features.shape[1], targets.shape[1]], 1)
        self.negligible = 1e-14 * self.features.square().sum(0).clamp_min(1e-280)
        self.chosen: list[int] = []
        self.rest, self.residual = self.features, self.targets

    def error(self) -> float:
        return float(self.residual.square().sum())

    def add_best(self) -> bool:
        sizes = self.rest.square().sum(0)
        gains = (self.rest.T @ self.residual).square().sum(1) / sizes
        gain, best = torch.where(sizes > self.negligible, gains, -1).max(0)
        if gain < 0:
            return False
        unit = self.rest[:, best, None] / sizes[best].sqrt()
        self.chosen.append(int(best))
        self.rest = self.rest - unit @ (unit.T @ self.rest)
        self.residual = self.residual - unit @ (unit.T @ self.residual)
        return True

    def exchange(self, floor: float) -> bool:
        """Make the best swap of a chosen column for another, if any lowers the error."""
        if not self.chosen or self.error() <= floor:
            return False
        own = self._own_directions()
        lost, freed = own.T @ self.targets, own.T @ self.features
        sizes = self.rest.square().sum(0) + freed.square()
        reach = self.rest.T @ self.residual + freed[..., None] * lost[:, None]
        gains = torch.where(sizes > self.negligible, reach.square().sum(-1) / sizes, 0)
        change = gains - lost.square().sum(1, keepdim=True)
        change[:, self.chosen] = 0
        if change.max() <= 1e-3 * self.error():
            return False
        slot, column = divmod(int(change.argmax()), change.shape[1])
        self.chosen[slot] = column
        self._project()
        return True

    def drop_within(self, allowed: float) -> bool:
        loss, slot = (self._own_directions().T @ self.targets).square().sum(1).min(0)
        if self.error() + float(loss) > allowed:
            return False
        del self.chosen[int(slot)]
        self._project()
        return True

    def _own_directions(self) -> Tensor:
        """For each chosen column, the unit vector that it adds to the span of the others."""
        duals = torch.linalg.pinv(self.features[:, self.chosen]).T
        return duals / duals.norm(dim=0)

    def _project(self) -> None:
        span = torch.linalg.qr(self.features[:, self.chosen]).Q
        self.rest = self.features - span @ (span.T @ self.features)
        self.residual = self.targets - span @ (span.T @ self.targets)
