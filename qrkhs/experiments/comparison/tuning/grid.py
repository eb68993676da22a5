"""The logarithmic grid of budgets and learning rates on which the search moves."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from qrkhs.experiments.comparison.plan import EstimatorPlan, Setting

DECADE = 4  # grid steps in a factor of ten
STEP_FACTOR = 10 ** (1 / DECADE)
_LR_RANGE = 6 * DECADE  # the learning rate stays within this many steps of the trainer's default


class Point(NamedTuple):
    """The index of a variant, and the grid indices of a budget and a learning rate."""

    variant: int
    budget: int
    lr: int


@dataclass(frozen=True)
class Grid:
    """The settings open to the `estimator` called `name`, when a run may spend `cap` queries."""

    name: str
    estimator: EstimatorPlan
    cap: int

    def setting(self, point: Point) -> Setting:
        """Return the setting at `point`. A budget or learning rate that the user fixed is kept."""
        config, variant = self.estimator.config, self.estimator.variants[point.variant]
        budget = config.queries
        if budget is None and config.epsilon is None:
            budget = max(variant.min_budget, min(round(_grid_value(point.budget)), self.cap))
        lr = _grid_value(point.lr) if config.lr is None else config.lr
        return Setting(self.name, point.variant, budget, lr)

    def moved(self, point: Point, moves: Iterable[tuple[int, int]]) -> list[Point]:
        """Return `point` after each move of (budget steps, lr steps), within the valid range."""
        variant = self.estimator.variants[point.variant]
        lowest, highest = grid_index(variant.min_budget) - 1, grid_index(self.cap) + 1
        default_lr = grid_index(variant.lr)
        points = []
        for budget_steps, lr_steps in moves:
            budget = min(max(point.budget + budget_steps, lowest), highest)
            lr = min(max(point.lr + lr_steps, default_lr - _LR_RANGE), default_lr + _LR_RANGE)
            points.append(Point(point.variant, budget, lr))
        return points

    def adjacent_variants(self, point: Point) -> list[Point]:
        """Return `point` in each variant that differs from its own in exactly one option."""
        options = self.estimator.variants[point.variant].options
        return [
            point._replace(variant=index)
            for index, variant in enumerate(self.estimator.variants)
            if sum(value != options[key] for key, value in variant.options.items()) == 1
        ]


def nearest_point(variant: int, budget: int | None, lr: float) -> Point:
    """Return the point of `variant` that is nearest to `budget` and `lr`."""
    return Point(variant, grid_index(budget or 1), grid_index(lr))


def grid_index(value: float) -> int:
    """Return the integer k for which 10^(k/4) is nearest to `value` on a logarithmic scale."""
    return round(DECADE * math.log10(value)) if value > 0 else 0


def _grid_value(index: int) -> float:
    """Return 10^(index/4) to two significant digits: 1, 1.8, 3.2, 5.6, 10, …"""
    return float(f"{10 ** (index / DECADE):.2g}")
