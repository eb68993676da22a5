"""Error against queries, measured over many trials."""

import copy
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole
from qrkhs._core.sampling import unseeded
from qrkhs.estimators.base import Estimator
from qrkhs.estimators.registry import ESTIMATORS, make_estimator
from qrkhs.oracles import sampling as draws
from qrkhs.oracles.base import GradientOracle, Oracle

BUDGETS = (10**3, 10**4, 10**5, 10**6, 10**7, 10**8)
_BASELINES = ("mc", "central-difference")
_RESAMPLES = 400


@dataclass
class ErrorCurves:
    """The largest coordinate error of each trial, by estimator and budget.

    Attributes:
        budgets: the queries of each point, in rising order.
        errors: for each estimator, [budgets, trials]; NaN marks a gap.
        rows: one summary for each measured point, as in curves.csv.
        floor: the standard error of the pool, if one stood in for the oracle.
    """

    budgets: list[int]
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    rows: list[dict[str, Any]] = field(default_factory=list)
    floor: float | None = None

    def summary(self) -> dict[str, dict[str, Any]]:
        """Each estimator's `slope` and `crossover`, with 95% bootstrap intervals.

        Both refer to the 95th percentile of the error. The slope is that of the log-log line
        through the upper half of the measured budgets (at least three, if there are as many).
        The crossover is the budget from which the estimator stays below the classical baseline,
        interpolated. `crossover_kind` is "at", "below" if it wins wherever both were measured,
        or "none" if it does not win at the largest such budget. An interval's end is None where
        it lies beyond the measured budgets. Where the errors cross below a pool's `floor`, neither
        estimator is any nearer to the true mean: the kind is "floor", and there is no crossover.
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
        """The floor, unless the rows say that this estimator had the oracle itself."""
        pooled = [row["pooled"] for row in self.rows if row["estimator"] == name]
        return (self.floor or 0.0) if any(pooled) or not pooled else 0.0

    def _state(self) -> dict[str, Any]:
        errors = {name: torch.from_numpy(array) for name, array in self.errors.items()}
        return vars(self) | {"errors": errors}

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
    """Run each estimator `trials` times at each budget, and compare with the oracle's mean.

    A budget below an estimator's least is a gap in its curve.

    Args:
        oracle: the random vector, or the function whose gradient is wanted.
        estimators: names or instances, or a mapping from labels to those.
        budgets: the queries of one estimate, for each point.
        trials: the independent estimates of each point.
        delta: the chance of failure that the estimators are given.
        generator: the source of all randomness; without one the result is not repeatable.
        most_played: where outcomes cannot be listed, estimators that sample play episodes up
            to this many for one point. Beyond it they resample a pool of episodes, and their
            error is taken from the pool's mean: a bootstrap, marked `pooled`. Central
            differences have no pool, and leave a gap.

    Returns:
        Each trial's largest coordinate error, and for each point its percentiles, root mean square
        and bias.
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
        for place, budget in enumerate(curves.budgets):
            source, truth = oracle, mean
            if _effort(estimator, oracle, budget) * trials > most_played:
                if isinstance(oracle, GradientOracle):
                    continue
                source = pool = pool or draws.pool(oracle, generator)
                truth = pool.mean()
            if budget < estimator.least_queries(oracle.dim, delta):
                continue
            found = estimator.estimate(
                source, budget, delta=delta, generator=generator, trials=trials
            )
            errors = curves.errors[name][place] = (found.value - truth).abs().amax(1).cpu().numpy()
            if source is oracle and found.floor is not None:
                curves.floor = found.floor
            low, median, high = np.quantile(errors, [0.05, 0.5, 0.95]).tolist()
            curves.rows.append(
                {
                    "estimator": name,
                    "queries": budget,
                    "error_median": median,
                    "error_p95": high,
                    "error_p05": low,
                    "error_max": float(errors.max()),
                    "queries_spent": int(found.queries.max()),
                    "depth": int(found.depth.max()),
                    "emulation_error": float(found.emulation_error.max()),
                    "trials": trials,
                    "pooled": int(found.floor is not None),
                    **_moments(found.value - truth),
                }
            )
    return curves


def _effort(estimator: Estimator, oracle: Oracle | GradientOracle, budget: int) -> float:
    if isinstance(oracle, GradientOracle):
        return budget if estimator.classical and not oracle.listable else 0
    return estimator._effort(oracle, budget)


def _moments(errors: Tensor) -> dict[str, float]:
    """From signed errors [trials, d]. The bias is the worst coordinate's, with its own noise."""
    worst = errors[:, errors.mean(0).abs().argmax()]
    return {
        "error_rms": float(errors.abs().amax(1).square().mean().sqrt()),
        "bias": float(worst.mean().abs()),
        "bias_noise": float(worst.std(correction=0)) / max(1, len(worst) - 1) ** 0.5,
    }


def _percentiles(errors: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """From errors [budgets, trials], their 95th percentiles [1 + resamples, budgets]."""
    percentile = functools.partial(np.quantile, q=0.95)
    found = percentile(errors, axis=1)
    resampled = np.tile(found, (_RESAMPLES, 1))
    varied = np.ptp(errors, axis=1) > 0  # not the gaps, and not a single trial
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
    return np.vstack([found, resampled])


def beside_baseline(estimator: Estimator, oracle: Oracle | GradientOracle) -> dict[str, Estimator]:
    """The classical baseline for this oracle, and `estimator` as it runs on the emulator."""
    chosen = copy.copy(estimator)
    chosen.backend = "emulator"
    baseline = _BASELINES[isinstance(oracle, GradientOracle)]
    return {baseline: make_estimator(baseline), ESTIMATORS.name(chosen): chosen}


def _labelled(estimators: Any) -> dict[str, Estimator]:
    if isinstance(estimators, Mapping):
        return {str(label): make_estimator(given) for label, given in estimators.items()}
    made = [
        make_estimator(e) for e in ([estimators] if isinstance(estimators, str) else estimators)
    ]
    named = {ESTIMATORS.name(estimator): estimator for estimator in made}
    if len(named) < len(made):
        raise InputError(
            "an estimator is listed twice; to compare settings, pass {label: estimator}"
        )
    return named


def _slope(logs: np.ndarray, curves: np.ndarray) -> dict[str, Any]:
    """From log errors [1 + resamples, budgets]."""
    (usable,) = np.isfinite(curves).all(0).nonzero()
    usable = usable[-max(3, math.ceil(len(usable) / 2)) :]
    if len(usable) < 2:
        return {"slope": None, "slope_interval": None}
    slopes = np.polyfit(logs[usable], curves[:, usable].T, 1)[0]
    return {
        "slope": float(slopes[0]),
        "slope_interval": np.quantile(slopes[1:], [0.025, 0.975]).tolist(),
    }


def _crossover(
    logs: np.ndarray, curves: np.ndarray, baseline: np.ndarray, floor: float
) -> dict[str, Any]:
    shared = ~np.isnan(curves[0]) & ~np.isnan(baseline[0])
    logs = logs[shared]
    margins = curves[:, shared].clip(-700) - baseline[:, shared].clip(-700)

    def crossing(margin: np.ndarray) -> float:
        (losing,) = (margin >= 0).nonzero()
        if not len(logs) or (len(losing) and losing[-1] == len(logs) - 1):
            return math.inf
        if not len(losing):
            return 0.0
        i = losing[-1]
        return math.exp(logs[i] + (logs[i + 1] - logs[i]) * margin[i] / (margin[i] - margin[i + 1]))

    found, *resampled = map(crossing, margins)
    ends = np.quantile(resampled, [0.025, 0.975], method="nearest").tolist()
    kind = "none" if found == math.inf else "below" if found == 0 else "at"
    if kind != "none" and floor:
        error = np.interp(math.log(max(found, 1)), logs, baseline[0, shared].clip(-700))
        if error < math.log(floor):
            return {
                "crossover": None,
                "crossover_kind": "floor",
                "crossover_interval": [None, None],
            }
    return {
        "crossover": {"none": None, "below": round(math.exp(min(logs, default=0))), "at": found}[
            kind
        ],
        "crossover_kind": kind,
        "crossover_interval": [end if 0 < end < math.inf else None for end in ends],
    }
