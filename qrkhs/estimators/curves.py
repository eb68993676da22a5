"""Error curves: an estimator's error against its budget, with their slopes and crossovers."""

import copy
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole
from qrkhs._core.sampling import unseeded
from qrkhs.estimators.base import Estimate, Estimator
from qrkhs.estimators.registry import ESTIMATORS, make_estimator
from qrkhs.oracles import sampling
from qrkhs.oracles.base import GradientOracle, Oracle

BUDGETS = (10**3, 10**4, 10**5, 10**6, 10**7, 10**8)
_BASELINES = ("mc", "central-difference")  # the classical estimators of a mean and of a gradient
_RESAMPLES = 400  # for the bootstrap; ten of them lie beyond each end of a 95% interval


@dataclass
class ErrorCurves:
    """The ℓ∞ error of each trial, for each estimator and budget.

    Attributes:
        budgets: the number of queries at each point, in increasing order.
        errors: for each estimator, an array [budgets, trials]. NaN marks a point not measured.
        rows: a summary of each measured point, as written to curves.csv.
        floor: the standard error of the pool of rollouts that replaced the oracle, if one did.
    """

    budgets: list[int]
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    rows: list[dict[str, Any]] = field(default_factory=list)
    floor: float | None = None

    def summary(self) -> dict[str, dict[str, Any]]:
        """Return each estimator's `slope` and `crossover`, with 95% bootstrap intervals.

        Both refer to the 95th percentile of the error. The slope is that of a log-log line fitted
        to the upper half of the measured budgets, but to at least three if there are that many.

        The crossover is the interpolated budget beyond which the estimator's error stays below that
        of the classical baseline. An end of its interval is None if it lies outside the measured
        budgets. `crossover_kind` is one of:

        - "at": the curves cross at `crossover`.
        - "below": the estimator is better at every budget where both were measured.
        - "none": it is not better at the largest of those budgets.
        - "floor": the curves cross at an error below the pool's `floor`, where neither estimator is
          any closer to the true mean, so no crossover is given.
        """
        random = np.random.default_rng(0)
        curves = {}
        for name, errors in self.errors.items():
            with np.errstate(divide="ignore"):
                curves[name] = np.log(_percentiles(errors, random))
        baseline = next((name for name in _BASELINES if name in curves), None)
        logs, summary = np.log(self.budgets), {}
        for name, curve in curves.items():
            summary[name] = _slope(logs, curve)
            if baseline not in (None, name):
                summary[name] |= _crossover(logs, curve, curves[baseline], self._floor_of(name))
        return summary

    def _floor_of(self, name: str) -> float:
        """Return the pool's standard error, or 0 if the estimator `name` never ran on a pool."""
        pooled = [row["pooled"] for row in self.rows if row["estimator"] == name]
        return (self.floor or 0.0) if any(pooled) or not pooled else 0.0

    def _state(self) -> dict[str, Any]:
        """Return the curves in a form that a checkpoint can hold."""
        errors = {name: torch.from_numpy(array) for name, array in self.errors.items()}
        return {"budgets": self.budgets, "errors": errors, "rows": self.rows, "floor": self.floor}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "ErrorCurves":
        errors = {name: tensor.numpy() for name, tensor in state["errors"].items()}
        return cls(state["budgets"], errors, state["rows"], state["floor"])


def error_curves(
    oracle: Oracle | GradientOracle,
    estimators: Iterable[str | Estimator] | Mapping[str, str | Estimator] = ("mc", "qbounded"),
    budgets: Iterable[float] = BUDGETS,
    trials: int = 200,
    *,
    delta: float = 0.05,
    generator: Generator | None = None,
    most_played: int = 10**6,
) -> ErrorCurves:
    """Measure each estimator's error against the oracle's exact mean, at each budget.

    A budget that is too small for an estimator leaves a gap in its curve.

    Args:
        oracle: the random vector, or the function whose gradient is wanted.
        estimators: names or instances, or a mapping from labels to those.
        budgets: the number of queries for one estimate, at each point of the curve.
        trials: the number of independent estimates at each point.
        delta: the failure probability that the estimators are given.
        generator: the source of all randomness; without one the result is not repeatable.
        most_played: the largest number of episodes to roll out for one point, where the oracle's
            outcomes cannot be listed. Beyond that, estimators that sample draw from a fixed pool of
            episodes, and their error is measured from the pool's mean. This is a bootstrap, and the
            row is marked `pooled`. Central differences cannot use a pool, and leave a gap.

    Returns:
        Each trial's ℓ∞ error, and for each point its percentiles, RMS error and bias.

    Examples:
        >>> from qrkhs.oracles import FiniteOracle
        >>> coin, generator = FiniteOracle([0.7, 0.3], [0.0, 1.0]), torch.Generator().manual_seed(0)
        >>> curves = error_curves(coin, ["qbounded"], [1e4, 1e8], generator=generator)
        >>> round(curves.summary()["qbounded"]["slope"], 1)
        -1.0
    """
    named = _labelled(estimators)
    for estimator in named.values():
        estimator._check_kind(type(oracle))
    curves = ErrorCurves(sorted({whole("each budget", b, 1, limits.QUERIES) for b in budgets}))
    if not named or not curves.budgets:
        raise InputError("give at least one estimator and one budget")
    trials, delta = whole("trials", trials, 1, 100_000), limits.checked_delta(delta)
    generator, pool, mean = generator or unseeded(), None, oracle.mean()
    for name, estimator in named.items():
        curves.errors[name] = np.full((len(curves.budgets), trials), np.nan)
        for point, budget in enumerate(curves.budgets):
            source, truth = oracle, mean
            if estimator._effort(oracle, budget) * trials > most_played:
                if isinstance(oracle, GradientOracle):
                    continue
                source = pool = pool or sampling.pool(oracle, generator)
                truth = pool.mean()
            if budget < estimator.least_queries(oracle.dim, delta):
                continue
            result = estimator.estimate(
                source, budget, delta=delta, generator=generator, trials=trials
            )
            errors = result.value - truth
            curves.errors[name][point] = errors.abs().amax(1).cpu().numpy()
            curves.rows.append({"estimator": name, "queries": budget, **_summarise(result, errors)})
            if source is oracle and result.floor is not None:
                curves.floor = result.floor
    return curves


def _summarise(result: Estimate, errors: Tensor) -> dict[str, Any]:
    """Return one point's columns of curves.csv, from its signed `errors` [trials, d].

    `bias` is that of the most biased coordinate, and `bias_noise` is its standard error.
    """
    largest, most_biased = errors.abs().amax(1), errors[:, errors.mean(0).abs().argmax()]
    low, median, high = np.quantile(largest.cpu().numpy(), [0.05, 0.5, 0.95]).tolist()
    return {
        "error_median": median,
        "error_p95": high,
        "error_p05": low,
        "error_max": float(largest.max()),
        "queries_spent": int(result.queries.max()),
        "depth": int(result.depth.max()),
        "emulation_error": float(result.emulation_error.max()),
        "trials": len(errors),
        "pooled": int(result.floor is not None),
        "error_rms": float(largest.square().mean().sqrt()),
        "bias": float(most_biased.mean().abs()),
        "bias_noise": float(most_biased.std(correction=0)) / max(1, len(errors) - 1) ** 0.5,
    }


def _percentiles(errors: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the 95th percentiles [1 + resamples, budgets] of `errors` [budgets, trials].

    The first row is that of the data, and the others are those of bootstrap resamples.
    """
    from scipy import stats  # its import is slow, and most commands do without it

    percentile = functools.partial(np.quantile, q=0.95)
    observed = percentile(errors, axis=1)
    resampled = np.tile(observed, (_RESAMPLES, 1))
    varied = np.ptp(errors, axis=1) > 0  # False for a gap, and for a single trial
    if varied.any():
        resampled[:, varied] = stats.bootstrap(
            (errors[varied],),
            percentile,
            n_resamples=_RESAMPLES,
            batch=50,
            vectorized=True,
            axis=1,
            method="percentile",
            rng=random,
        ).bootstrap_distribution.T
    return np.vstack([observed, resampled])


def with_baseline(estimator: Estimator, oracle: Oracle | GradientOracle) -> dict[str, Estimator]:
    """Return the oracle's classical baseline and an emulated copy of `estimator`, by name."""
    chosen = copy.copy(estimator)
    chosen.backend = "emulator"
    baseline = _BASELINES[isinstance(oracle, GradientOracle)]
    return {baseline: make_estimator(baseline), ESTIMATORS.name(chosen): chosen}


def _labelled(estimators: Any) -> dict[str, Estimator]:
    """Build the estimators that `error_curves` was given, and return them by label."""
    if isinstance(estimators, Mapping):
        return {str(label): make_estimator(given) for label, given in estimators.items()}
    listed = [estimators] if isinstance(estimators, str) else estimators
    built = [make_estimator(given) for given in listed]
    named = {ESTIMATORS.name(estimator): estimator for estimator in built}
    if len(named) < len(built):
        raise InputError(
            "an estimator is listed twice; to compare settings, pass {label: estimator}"
        )
    return named


def _slope(logs: np.ndarray, curves: np.ndarray) -> dict[str, Any]:
    """Fit a slope and its interval to the log errors `curves` [1 + resamples, budgets]."""
    (usable,) = np.isfinite(curves).all(0).nonzero()
    usable = usable[-max(3, math.ceil(len(usable) / 2)) :]
    if len(usable) < 2:
        return {"slope": None, "slope_interval": None}
    slopes = np.polyfit(logs[usable], curves[:, usable].T, 1)[0]
    interval = np.quantile(slopes[1:], [0.025, 0.975]).tolist()
    return {"slope": float(slopes[0]), "slope_interval": interval}


def _crossover(
    logs: np.ndarray, curves: np.ndarray, baseline: np.ndarray, floor: float
) -> dict[str, Any]:
    """Return the crossover, its kind and its interval, as `ErrorCurves.summary` describes them.

    `curves` and `baseline` are log errors [1 + resamples, budgets], and `logs` the log budgets.
    Log errors are clipped at −700, so that an error of exactly 0 stays finite.
    """
    shared = ~np.isnan(curves[0]) & ~np.isnan(baseline[0])
    logs = logs[shared]
    margins = curves[:, shared].clip(-700) - baseline[:, shared].clip(-700)

    def crossing(margin: np.ndarray) -> float:
        """Return the budget beyond which `margin` stays negative: 0 if always, ∞ if never."""
        (losing,) = (margin >= 0).nonzero()
        if not len(logs) or (len(losing) and losing[-1] == len(logs) - 1):
            return math.inf
        if not len(losing):
            return 0.0
        i = losing[-1]
        return math.exp(logs[i] + (logs[i + 1] - logs[i]) * margin[i] / (margin[i] - margin[i + 1]))

    budget, *resampled = map(crossing, margins)
    ends = np.quantile(resampled, [0.025, 0.975], method="nearest").tolist()
    interval = [end if 0 < end < math.inf else None for end in ends]
    kind = "none" if budget == math.inf else "below" if budget == 0 else "at"
    if kind != "none" and floor:
        log_error = np.interp(math.log(max(budget, 1)), logs, baseline[0, shared].clip(-700))
        if log_error < math.log(floor):
            kind, interval = "floor", [None, None]
    crossover = {"at": budget, "below": round(math.exp(min(logs, default=0)))}.get(kind)
    return {"crossover": crossover, "crossover_kind": kind, "crossover_interval": interval}
