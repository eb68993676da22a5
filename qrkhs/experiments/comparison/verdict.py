"""What the measurements amount to: who wins, by how much, and what a reader should know."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qrkhs.experiments.comparison.measuring import Measured
from qrkhs.experiments.comparison.statistics import SHARE, interval
from qrkhs.experiments.comparison.tuning.search import RUNGS

if TYPE_CHECKING:
    from qrkhs.experiments.comparison.device_map import DeviceMap


@dataclass(frozen=True)
class Verdict:
    """The best estimator against the best of the other side, classical or quantum.

    Attributes:
        winner: None if none gets there, or if the difference is within the noise.
        best, rival: the two estimators. With one side only, the rival is the runner-up.
        factor: the rival's total over the best's; None if either has none.
        low, high: the factor's 95% interval; None where it is unknown.
    """

    sentence: str
    winner: str | None = None
    best: str | None = None
    rival: str | None = None
    factor: float | None = None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. Printing it gives the verdict's sentence.

    Attributes:
        estimators: for each name its `queries`, `low`, `high`, `solved`, `budget`, `lr`, `depth`
            and tuned `options`.
        verdict: its `sentence`, `winner`, and `factor` with `low` and `high`.
        goal: the value to stand at; the mean over the seeds if their first values differ.
        optimum: the best value there is, if the task has a table.
        notes: what limits the result, in sentences.
        real_value: on a task's grid, what the best estimator's policies at its total earn in the
            real task, as the median of up to ten seeds; elsewhere None.
        device_map: if one was asked for, its `levels`, and the noise that the gain is `gone_at`.
    """

    estimators: dict[str, Measured]
    verdict: Verdict
    goal: float
    optimum: float | None
    notes: list[str]
    real_value: float | None = None
    device_map: "DeviceMap | None" = None

    def __str__(self) -> str:
        return self.verdict.sentence

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        details = {
            name: {
                "options": found.options,
                "iterations": found.iterations,
                "cap": found.cap,
                "retries": found.retries,
                "seeds": len(found.traces),
                "settings_tried": len({trial.setting for trial in found.trials}),
            }
            for name, found in self.estimators.items()
        }
        return {
            "estimators": {name: found.summary() for name, found in self.estimators.items()},
            "details": details,
            "verdict": vars(self.verdict),
            "goal": self.goal,
            "optimum": self.optimum,
            "real_value": self.real_value,
            "notes": self.notes,
            **({"device_map": self.device_map.summary()} if self.device_map else {}),
        }


def conclude(results: dict[str, Measured], optimum: float | None, iterations: int) -> Comparison:
    """The comparison of `results`, whose runs had at most that many `iterations`."""
    goal = float(np.mean([trace.goal for trace in next(iter(results.values())).traces]))
    return Comparison(results, judge(results), goal, optimum, _notes(results, iterations))


def judge(results: dict[str, Measured]) -> Verdict:
    """The verdict on `results`."""

    def rank(name: str) -> tuple[float, float]:
        found = results[name]
        return math.inf if found.queries is None else found.queries, -found.solved

    name, *others = sorted(results, key=rank)
    best = results[name]
    if best.queries is None:
        return Verdict(
            f"No estimator got {SHARE:.0%} of the seeds to the goal; the nearest was {name}, with "
            f"{best.solved:.0%} within {number(best.cap)} queries."
        )
    if not others:
        return Verdict(
            f"{name} takes {number(best.queries)} queries{_depth(results, name)}.", best=name
        )
    other = next((n for n in others if results[n].classical != best.classical), others[0])
    rival, depth = results[other], _depth(results, name, other)
    # A resample without a figure lies somewhere beyond the cap: take the end that claims less.
    ours, theirs = best.resampled.clip(1), rival.resampled.clip(1)
    low = interval(theirs.clip(max=max(1, rival.cap)) / ours)[0]
    high = interval(theirs / ours.clip(max=max(1, best.cap)))[1]
    ends = {"low": low, "high": None if high == math.inf else high}
    if rival.queries is None and max(rival.cap, _largest_budget(rival)) < best.queries:
        sentence = (
            f"There is no verdict: {name} takes {number(best.queries)} queries, and {other} had "
            f"not got there when its runs ended, at only {number(rival.cap)}{depth}."
        )
        return Verdict(sentence, None, name, other)
    if rival.queries is None:
        factor = f" by a factor of at least {number(low)} (95% bound)" if low > 1 else ""
        sentence = (
            f"{name} wins{factor}: it takes {number(best.queries)} queries, and {other} did not "
            f"get there within {number(rival.cap)}{depth}."
        )
        return Verdict(sentence, name, name, other, None, **ends)
    ratio = max(1, rival.queries) / max(1, best.queries)
    upper = "unknown" if high == math.inf else number(high)
    spread = f"a factor of {number(ratio)} (95% interval {number(low)} to {upper})"
    totals = f"{number(best.queries)} queries against {number(rival.queries)}"
    if low <= 1:
        sentence = (
            f"The difference between {name} and {other} is within the noise: {totals}, {spread}"
        )
        return Verdict(f"{sentence}{depth}.", None, name, other, ratio, **ends)
    close = ", which is within one step of the tuning" if ratio < 10 ** (1 / RUNGS) else ""
    sentence = f"{name} beats {other} by {spread}{close}: {totals}{depth}."
    return Verdict(sentence, name, name, other, ratio, **ends)


def number(value: float) -> str:
    """`value` to two or three digits: 1.4, 320, 4,600 or 2.8e6."""
    if value >= 99_950:
        mantissa, exponent = f"{value:.1e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 9.95 else f"{value:.2g}"


def _largest_budget(found: Measured) -> int:
    return max(trial.setting.budget or 0 for trial in found.trials)


def _depth(results: dict[str, Measured], *names: str) -> str:
    name = next((name for name in names if not results[name].classical), None)
    if name is None:
        return ", with no quantum circuit"
    if results[name].depth <= 1:
        return f"; {name} ran no circuit of more than one oracle call"
    return f"; the circuits of {name} are up to {number(results[name].depth)} oracle calls deep"


def _notes(results: dict[str, Measured], iterations: int) -> list[str]:
    notes = []
    for name, found in results.items():
        if found.queries is None:
            largest = _largest_budget(found)
            tried = f", with budgets up to {number(largest)} tried" if largest else ""
            notes.append(
                f"{name} did not get there: at most {found.solved:.0%} of {len(found.traces)} "
                f"seeds stood at the goal within the cap of {number(found.cap)} queries and "
                f"{iterations} iterations{tried}."
            )
        elif found.iterations > iterations / 2:
            notes.append(
                f"{name} took {found.iterations} of the {iterations} iterations allowed; with "
                "more --iterations it may do better."
            )
        if found.retries:
            notes.append(
                f"The first tuned setting of {name} fell short on the reported seeds, so the "
                "tuning went on to a safer one; more --tuning-seeds make that rarer."
            )
        reasons = Counter(trace.failure for trace in found.traces if trace.failure)
        notes += [f"{count} of {name}'s runs failed: {why}." for why, count in reasons.items()]
        stopped = {t.failure for t in found.trials if t.failure}
        notes += [
            f"Some settings of {name} were ruled out: {why}."
            for why in sorted(stopped - set(reasons))[:3]
        ]
        said = {warning for trace in found.traces for warning in trace.warnings}
        notes += [f"Runs of {name} warned: {warning}." for warning in sorted(said)[:3]]
    if any(found.queries and found.low == found.high for found in results.values()):
        notes.append(
            "Where an interval is a single point, nearly all seeds arrive in the same iteration. "
            f"Such a total is resolved to the tuning's step, a factor of {10 ** (1 / RUNGS):.1f}."
        )
    if any(trace.pooled for found in results.values() for trace in found.traces):
        notes.append(
            "A pool of real rollouts stood in for the oracle. No estimator gets nearer to the "
            "true gradient than that pool, so this understates what a true oracle would give."
        )
    return notes
