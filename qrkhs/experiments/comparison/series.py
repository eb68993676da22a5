"""A comparison along one setting: the totals at each value, their slopes, and the crossover."""

import itertools
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from qrkhs.experiments.comparison.measuring import Measured
from qrkhs.experiments.comparison.question import text_of
from qrkhs.experiments.comparison.statistics import interval
from qrkhs.experiments.comparison.verdict import judge, number, side_of

_WIDE_RATIO = 5  # two values further apart than this are put on a logarithmic axis


@dataclass(frozen=True)
class Step:
    """The comparison at one `value`: the results of its `estimators`, and why any is `left_out`."""

    value: Any
    estimators: dict[str, Measured]
    left_out: dict[str, str]


@dataclass(frozen=True)
class Slope:
    """How fast a total grows, as a least-squares `slope` with a 95% interval from `low` to `high`.

    On a logarithmic axis the total grows as value^slope, and on a linear one as 2^(slope · value).
    """

    slope: float
    low: float
    high: float


@dataclass(frozen=True)
class Series:
    """The result of `compare(vary=…)`. Printing it gives the slopes and the crossover.

    Attributes:
        key: the setting that was varied.
        steps: the comparison at each of its values, in the order given.
    """

    key: str
    steps: list[Step]

    @property
    def name(self) -> str:
        """The short name of the setting, such as "length"."""
        return self.key.rpartition(".")[2]

    @property
    def scale(self) -> str | None:
        """The axis, "log" or "linear", on which the values lie more evenly; None for names."""
        values = [step.value for step in self.steps]
        if not all(isinstance(v, Real) and not isinstance(v, bool) for v in values):
            return None
        positive = np.sort([value for value in values if value > 0])
        if min(values) < 0 or len(positive) < 2:
            return "linear"
        if len(positive) == 2:
            return "log" if positive[1] > _WIDE_RATIO * positive[0] else "linear"
        return "log" if _unevenness(np.log(positive)) < _unevenness(positive) else "linear"

    @property
    def slopes(self) -> dict[str, Slope]:
        """The slope of each estimator that reached the goal at two or more values."""
        slopes = {}
        for name in dict.fromkeys(name for step in self.steps for name in step.estimators):
            points = [(x, step.estimators.get(name)) for x, step in self._on_axis()]
            solved = [(x, result) for x, result in points if result and result.queries]
            if len(solved) > 1:
                centred = np.array([x for x, _ in solved]) - np.mean([x for x, _ in solved])
                weights = centred / (centred @ centred)
                totals = np.log2([float(result.queries or 0) for _, result in solved])
                resampled = np.log2(
                    [_finite_resamples(result, i) for i, (_, result) in enumerate(solved)]
                )
                slopes[name] = Slope(float(weights @ totals), *interval(weights @ resampled))
        return slopes

    @property
    def crossover(self) -> float | None:
        """The first value at which the other side takes the lead, by interpolation; or None."""
        for (x0, before), (x1, after) in itertools.pairwise(self._leads()):
            if before * after <= 0 and before != after:
                x = x0 + (x1 - x0) * before / (before - after)
                return 2**x if self.scale == "log" else x
        return None

    def __str__(self) -> str:
        law = f"{self.name}^slope" if self.scale == "log" else f"2^(slope × {self.name})"
        slopes = [
            f"{n} {s.slope:.2f} ({s.low:.2f} to {s.high:.2f})" for n, s in self.slopes.items()
        ]
        sentences = [f"The totals grow as {law}, with slopes of {', '.join(slopes)}."] * bool(
            slopes
        )
        if self.crossover is not None:
            sentences.append(
                f"The lead changes sides at about {self.name} = {number(self.crossover)}."
            )
        elif len(self._leads()) > 1:
            sentences.append("The lead does not change sides within these values.")
        return " ".join(sentences) or f"The table gives the totals at each {self.name}."

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of vary.csv, one for each value and estimator."""
        rows: list[dict[str, Any]] = []
        for step in self.steps:
            value = step.value if self.scale else text_of(step.value)
            rows += [
                {"value": value, "estimator": n, **r.summary()} for n, r in step.estimators.items()
            ]
            rows += [
                {"value": value, "estimator": n, "left_out": why}
                for n, why in step.left_out.items()
            ]
        return rows

    def summary(self) -> dict[str, Any]:
        """Return the entry "vary" of summary.json."""
        return {
            "key": self.key,
            "sentence": str(self),
            "scale": self.scale,
            "slopes": {name: vars(slope) for name, slope in self.slopes.items()},
            "crossover": self.crossover,
            "verdicts": [judge(step.estimators).sentence for step in self.steps if step.estimators],
            "rows": self.rows(),
        }

    def _on_axis(self) -> list[tuple[float, Step]]:
        """Return the steps in increasing order, each with its value or the value's log₂."""
        if self.scale is None:
            return []
        steps = sorted(self.steps, key=lambda step: step.value)
        if self.scale == "log":
            return [(math.log2(step.value), step) for step in steps if step.value > 0]
        return [(float(step.value), step) for step in steps]

    def _leads(self) -> list[tuple[float, float]]:
        """Return log(best total of the other sides / that of the first side) along the axis."""
        leads = []
        for x, step in self._on_axis():
            results = list(step.estimators.values())
            sides = [side_of(result) for result in results]
            if len(set(sides)) == 1:  # all of one kind: the first against the rest
                sides = list(range(len(results)))
            first, rest = (
                min(
                    (
                        r.queries or math.inf
                        for r, s in zip(results, sides, strict=True)
                        if (s == sides[0]) == same
                    ),
                    default=math.inf,
                )
                for same in (True, False)
            )
            if max(first, rest) < math.inf:
                leads.append((x, math.log(rest / first)))
        return leads


def _unevenness(values: np.ndarray) -> float:
    gaps = np.diff(values)
    return float(gaps.std() / gaps.mean())


def _finite_resamples(result: Measured, seed: int) -> np.ndarray:
    """Return the resampled totals in a new order, with the cap in place of ∞."""
    totals = np.where(np.isinf(result.resampled), max(1, result.cap), result.resampled)
    return np.random.default_rng(seed).permutation(totals.clip(1))
