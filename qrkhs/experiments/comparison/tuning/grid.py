"""The logarithmic grid of budgets, learning rates and rollouts on which the search moves."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from qrkhs.experiments.comparison.plan import EstimatorPlan, Setting

DECADE = 8  # grid steps in a factor of ten
STEP_FACTOR = 10 ** (1 / DECADE)
_LR_RANGE = 6 * DECADE  # the learning rate stays within this many steps of the trainer's default

Move = tuple[int, int, int]  # grid steps in the budget, the learning rate and the rollouts


class Point(NamedTuple):
    """The index of a variant, and the grid indices of a budget, a learning rate and rollouts."""

    variant: int
    budget: int
    lr: int
    rollouts: int


@dataclass(frozen=True)
class SettingGrid:
    """The settings open to the `estimator` called `name`, when a run may spend `cap` queries."""

    name: str
    estimator: EstimatorPlan
    cap: int

    def setting(self, point: Point) -> Setting:
        """Return the setting at `point`. A budget or learning rate that the user fixed is kept."""
        config, variant = self.estimator.config, self.estimator.variants[point.variant]
        budget, rollouts = config.queries, None
        if budget is None and config.epsilon is None:
            budget = max(variant.min_budget, min(round(_grid_value(point.budget)), self.cap))
        if self.estimator.rollouts:
            # A hundredth of the budget costs next to nothing, and improves the critic.
            free = min((budget or 0) // 100, self.estimator.cheap_rollouts)
            rollouts = max(free, round(_grid_value(point.rollouts)))
            rollouts = min(rollouts, self.estimator.rollouts[1])
        lr = _grid_value(point.lr) if config.lr is None else config.lr
        return Setting(self.name, point.variant, budget, lr, rollouts)

    def moved(self, point: Point, moves: Iterable[Move]) -> list[Point]:
        """Return `point` after each of `moves`, within the valid range."""
        variant = self.estimator.variants[point.variant]
        default_lr, most_rollouts = grid_index(variant.lr), (self.estimator.rollouts or (1, 1))[1]
        return [
            Point(
                point.variant,
                _clip(
                    point.budget + budget,
                    grid_index(variant.min_budget) - 1,
                    grid_index(self.cap) + 1,
                ),
                _clip(point.lr + lr, default_lr - _LR_RANGE, default_lr + _LR_RANGE),
                _clip(point.rollouts + rollouts, 0, grid_index(most_rollouts)),
            )
            for budget, lr, rollouts in moves
        ]

    def nearest_valid(self, setting: Setting) -> Point:
        """Return the point within the valid range that is nearest to `setting`."""
        return self.moved(nearest_point(setting), [(0, 0, 0)])[0]

    def scaled(self, point: Point, steps: int, lr_steps: int = 0) -> Point:
        """Return `point` with the queries of an iteration changed by that many `steps`.

        The rollouts change along with the budget, unless they are under a tenth of it.
        """
        matter = (
            point.rollouts >= point.budget - DECADE or self.estimator.config.queries is not None
        )
        return self.moved(point, [(steps, lr_steps, steps if matter else 0)])[0]

    def with_scaled_budget(self, setting: Setting, steps: float) -> Setting:
        """Return `setting` with its budget changed by that many `steps`, within the valid range.

        The budget may lie between the grid's points. The rollouts change as in `scaled`.
        """
        assert setting.budget is not None
        if not steps:
            return setting
        budget = round(float(f"{setting.budget * STEP_FACTOR**steps:.2g}"))
        budget = _clip(budget, self.estimator.variants[setting.variant].min_budget, self.cap)
        rollouts = self.setting(self.scaled(nearest_point(setting), int(steps))).rollouts
        return replace(setting, budget=budget, rollouts=rollouts)

    def adjacent_variants(self, point: Point) -> list[Point]:
        """Return `point` in each variant that differs from its own in exactly one option."""
        options = self.estimator.variants[point.variant].options
        return [
            point._replace(variant=index)
            for index, variant in enumerate(self.estimator.variants)
            if sum(value != options[key] for key, value in variant.options.items()) == 1
            and not variant.redundant
        ]

    def distinct(self, points: Iterable[Point]) -> list[Point]:
        """Return `points` in order, without those that repeat an earlier one's setting."""
        first: dict[Setting, Point] = {}
        for point in points:
            first.setdefault(self.setting(point), point)
        return list(first.values())


def nearest_point(setting: Setting) -> Point:
    """Return the point that is nearest to `setting`."""
    values = setting.budget or 1, setting.lr, setting.rollouts or 1
    return Point(setting.variant, *map(grid_index, values))


def grid_index(value: float) -> int:
    """Return the integer k for which 10^(k/8) is nearest to `value` on a logarithmic scale."""
    return round(DECADE * math.log10(value)) if value > 0 else 0


def _grid_value(index: int) -> float:
    """Return 10^(index/8) to two significant digits: 1, 1.3, 1.8, 2.4, 3.2, 4.2, 5.6, 7.5, 10, …"""
    return float(f"{10 ** (index / DECADE):.2g}")


def _clip(index: int, lowest: int, highest: int) -> int:
    return min(max(index, lowest), highest)
