"""Planning how to read a phase with many shallow circuits instead of a few deep ones.

A circuit of depth D encodes each coordinate as a position on a grid, measured in cells (see
`devices.outcomes`). It survives the noise with probability s = (1 − noise)^D, and otherwise reads
at random. A *schedule* has up to three stages, and each stage repeats one circuit R times.

**The first stage takes a median** of runs with random offsets. One run reads too high by more than
w cells with probability at most

    q = s·tail(w) + ¾ (1 − s),

where tail(w) is that probability without noise. The median is too high only if most runs are, and
likewise too low. So the stage's half-width is the w at which P(Binomial(R, q) > R/2) = risk/2.

**The later stages count.** Their offset puts the current estimate halfway between the outcomes 0
and 1, so the true position is ½ + a, where a is the current error. Each run casts a vote v: +1 for
the outcome 1, −1 for the outcome 0, and 0 for any other. Noise favours neither outcome, so

    E[v] = s·b(a),    with b(a) = F(½ − a) − F(½ + a),

where F is the Fejér kernel. Solving mean(v) = s·b(a) for a gives the correction. By Bernstein's
inequality, it is accurate to w cells after

    R = ln(2/risk) (2 Var[v] + (2/3) (1 − E[v]) g) / g²    runs, with g = s·(b(a + w) − b(a)).

These two outcomes carry nearly all the information in the state. But counting needs a small |a|,
so the median comes first, and sometimes a count at a lower depth comes before the final one.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from qrkhs._core import limits
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.hardware import Hardware, deepest
from qrkhs.estimators.devices.outcomes import SINE, Window, fejer, tail_table

MAX_STAGES = 3  # a median and two counts, which share the risk equally
COUNTING_POINTS = 16  # a count's grid; the position may wrap round it, as it is roughly known
_MEDIAN_HALF_WIDTH = 0.3  # cells; how accurate a median must be if a count follows it
_MAX_PRIOR_ERROR = 0.35  # cells; the largest |a| at which a count may start, as b flattens out
_PRIOR_ERRORS = (0.3, 0.1)  # cells of the final count; the targets tried for an intermediate count
_MEDIAN_DECAY = 0.16  # a median before a count has s ≥ exp(−0.16), so that most runs survive
_ONE_SIDE = 0.75  # on a grid twice the range, at most this share of random readings is too high
_RUNS = (*range(1, 40, 2), 47, 63, 95, 127, 191, 255, 511, 1023)  # the R tried for a median
_MAX_WINDOWED_RUNS = 15  # the median of more runs is just as good with the uniform window
_EARLY_SHARE = 0.04  # of a large budget, for each earlier stage, so that it almost never fails
_MAX_EARLY_RUNS = 191  # the most runs that this share may give a median
_HALF_WIDTHS = np.geomspace(1e-9, 0.15, 160)  # cells; the w at which a count's R is tabulated

# Maps a stage's depth and runs to the number of cells for each unit of the estimated quantity.
Resolution = Callable[[int, int], float]


@dataclass(frozen=True)
class Stage:
    """One circuit, and how often to run it.

    Attributes:
        depth: D, the largest number of oracle calls in the circuit.
        runs: R.
        half_width: w, the bound on the error after this stage, in this stage's cells.
        window: the window of a median stage, or None for a counting stage.
    """

    depth: int
    runs: int
    half_width: float
    window: Window | None = None


Schedule = tuple[Stage, ...]


@dataclass(frozen=True)
class Planner:
    """Searches for the best schedule for a budget or for an error.

    The candidates are single medians and schedules that end in a count, each at several depths.
    No depth is much above 1/noise, since deeper circuits lose more to noise than they gain.

    Attributes:
        hardware: the depth limit and the noise level.
        resolution: the cells for each unit of the estimated quantity, given a depth and runs.
        risk: the failure probability of one coordinate.
        min_depth: the depth of the weakest phase that is useful.
        window: the window for a schedule that is a single median of a few runs.
        min_runs: the runs of the estimator on an ideal computer, where they guarantee one cell. A
            single median on the uniform window claims at best √(min_runs/R) cells, so that a
            limit on the hardware can never make an estimator look better.
    """

    hardware: Hardware
    resolution: Resolution
    risk: float
    min_depth: int
    window: Window = 0.0
    min_runs: int = 1

    @functools.lru_cache(maxsize=1024)  # noqa: B019
    def for_budget(self, budget: int) -> Schedule | None:
        """Return the schedule with the smallest error for `budget` queries, or None if none fits.

        Medians are first ranked by a cheap proxy, and only the best six are evaluated exactly. The
        sine window promises a small mean-square error, so it avoids medians with rare outliers.
        """
        top = deepest(self.hardware, 1)
        candidates = (
            self._median(depth, runs)
            for runs in _RUNS
            if runs * self.min_depth <= budget
            for depth in self._depths(min(top, budget // runs), count=8)
        )
        medians = [stage for stage in candidates if stage]
        if self.window == SINE:
            medians = [stage for stage in medians if self._outliers_are_rare(stage)] or medians[-1:]
        medians.sort(key=lambda stage: stage.half_width / (stage.depth - self.min_depth / 2))
        schedules: list[Schedule] = [(stage,) for stage in medians[:6]]
        for depth in self._depths(min(top, budget // 50))[:5]:
            schedules += self._counting_schedules(depth, budget=budget)
        return min(schedules, key=self.error, default=None)

    @functools.lru_cache(maxsize=1024)  # noqa: B019
    def for_error(self, error: float) -> Schedule | None:
        """Return the cheapest schedule within `error`, or None if all exceed the query limit.

        The search starts from the depth at which `error` spans four cells, if that is allowed.
        """
        limit, top = deepest(self.hardware, 1), self.min_depth
        while top < limit and self.resolution(top, 1) * error < 4:
            top *= 2
        schedules: list[Schedule] = []
        for depth in self._depths(min(top, limit), ratio=0.8, count=16):
            widest = error * self.resolution(depth, 1)
            for runs in _RUNS:
                stage = self._median(depth, runs)
                if stage and stage.half_width <= widest and self.error((stage,)) <= error:
                    schedules.append((stage,))
                    break
        for depth in self._depths(min(top, limit))[:5]:
            schedules += self._counting_schedules(depth, error=error)
        return min((s for s in schedules if cost(s) <= limits.QUERIES), key=cost, default=None)

    def error(self, schedule: Schedule) -> float:
        """Return the error bound of `schedule`, in units of the estimated quantity."""
        last = schedule[-1]
        return last.half_width / self.resolution(last.depth, last.runs)

    def deviation(self, schedule: Schedule) -> float:
        """Approximate the RMS error of `schedule`, by reading its bound as a normal quantile."""
        return self.error(schedule) / -special.ndtri(self.risk / 2)

    def least_queries(self) -> int | None:
        """Return the smallest budget that has a schedule, or None if the hardware allows none."""
        stages = (self._median(depth, runs) for depth in self._depths(top=0) for runs in _RUNS)
        return next((cost((stage,)) for stage in stages if stage), None)

    def _depths(self, top: int, ratio: float = 0.7, count: int = 5) -> list[int]:
        """List the depths to try: top·ratio^k for k < count, made even, and then `min_depth`.

        The list is empty if even `min_depth` is too deep for the hardware.
        """
        if self.min_depth > (self.hardware.max_depth or math.inf):
            return []
        depths = {2 * int(top * ratio**k / 2) for k in range(count)}
        return [*sorted((d for d in depths if d > self.min_depth), reverse=True), self.min_depth]

    def _median(self, depth: int, runs: int, share: float = 1) -> Stage | None:
        """Plan a median that uses this `share` of the risk, or return None if no w achieves that.

        This inverts the formula at the top of the file: `allowed` is q, and `tail` is tail(w).
        """
        window = self.window if runs <= _MAX_WINDOWED_RUNS and share == 1 else 0.0
        survival = self.hardware.survival(depth)
        allowed = special.betaincinv(runs // 2 + 1, runs // 2 + 1, share * self.risk / 2)
        tail = (allowed - _ONE_SIDE * (1 - survival)) / max(survival, 1e-300)
        widths, tails = _one_sided_tails(window)
        if tail <= tails[-1] or runs < self.min_runs:
            return None
        margin = (self.min_runs / runs) ** 0.5 if share == 1 and not self.window else 0
        return Stage(depth, runs, max(margin, float(np.interp(-tail, -tails, widths))), window)

    def _outliers_are_rare(self, stage: Stage) -> bool:
        """Return True if noise ruins the median too rarely to affect its mean-square error.

        A ruined median can be wrong by the whole range, about D√R times the usual error.
        """
        too_high = _ONE_SIDE * (1 - self.hardware.survival(stage.depth))
        ruined = special.bdtrc(stage.runs // 2, stage.runs, too_high)
        return ruined * stage.runs * stage.depth**2 <= 9

    def _counting_schedules(
        self, depth: int, budget: int = 0, error: float = 0
    ) -> Iterator[Schedule]:
        """Yield the schedules that end in a count at `depth`, for a `budget` or else an `error`.

        Each starts with a median at a depth that noise hardly affects. The final count follows it
        directly, or after an intermediate count at the median's depth.
        """
        shallow = max(self.min_depth, min(depth, deepest(self.hardware, _MEDIAN_DECAY) // 2 * 2))
        early_runs = int(_EARLY_SHARE * budget / shallow)
        stages = (self._median(shallow, runs, 1 / MAX_STAGES) for runs in _RUNS)
        median = next((s for s in stages if s and s.half_width <= _MEDIAN_HALF_WIDTH), None)
        if median is None:
            return
        runs = max(median.runs, min(early_runs | 1, _MAX_EARLY_RUNS))
        starts: list[Schedule] = [(Stage(shallow, runs, _MEDIAN_HALF_WIDTH, 0.0),)]
        final_resolution = self.resolution(depth, max(1, budget // depth))
        for prior in _PRIOR_ERRORS:
            second = self._count_for_error(starts[0], shallow, prior / final_resolution, early_runs)
            if second:
                starts.append((*starts[0], second))
        for start in starts:
            if budget:
                last = self._count_for_runs(start, depth, (budget - cost(start)) // depth)
            else:
                last = self._count_for_error(start, depth, error)
            if last:
                yield (*start, last)

    def _count_for_error(
        self, before: Schedule, depth: int, error: float, runs: int = 1
    ) -> Stage | None:
        """Plan a count of at least `runs` runs that reaches `error` after the stages `before`.

        More runs need a smaller tolerance η, which weakens the phase, which needs more runs again.
        So R is raised until it is enough. Only then is it known if `before` is accurate enough.
        """
        runs = max(1, runs)
        while runs * depth <= limits.QUERIES:
            resolution = self.resolution(depth, runs)
            half_width = min(error * resolution, _HALF_WIDTHS[-1])
            if half_width < _HALF_WIDTHS[0]:
                return None
            prior = self.error(before) * resolution
            table = self._log_runs(depth, min(prior, _MAX_PRIOR_ERROR))
            needed = math.ceil(np.exp(np.interp(np.log(half_width), np.log(_HALF_WIDTHS), table)))
            if needed <= round_up_runs(runs):
                stage = Stage(depth, max(runs, needed), half_width)
                return None if prior > _MAX_PRIOR_ERROR else stage
            runs = needed
        return None

    def _count_for_runs(self, before: Schedule, depth: int, runs: int) -> Stage | None:
        """Plan a count of exactly `runs` runs after the stages `before`, if those are enough."""
        prior = self.error(before) * self.resolution(depth, runs) if runs > 0 else math.inf
        if prior > _MAX_PRIOR_ERROR:
            return None
        table = self._log_runs(depth, prior)
        if math.log(runs) < table[-1]:
            return None
        log_half_width = np.interp(-math.log(runs), -table, np.log(_HALF_WIDTHS))
        return Stage(depth, runs, math.exp(log_half_width))

    def _log_runs(self, depth: int, prior: float) -> np.ndarray:
        """Return ln R for each of `_HALF_WIDTHS`, for a count that starts with |a| ≤ `prior`."""
        rounded = math.ceil(prior * 40) / 40  # so that the cached tables are reused
        return _bernstein_log_runs(self.hardware.survival(depth), rounded, self.risk / MAX_STAGES)


def cost(schedule: Schedule) -> int:
    """Return the largest number of queries that `schedule` can take."""
    return sum(stage.depth * stage.runs for stage in schedule)


def tolerance(delta: float, runs: int) -> float:
    """Return η for each of a stage's `runs`, so that all stages stay within their share of δ."""
    return delta * costs.TOLERANCE_SHARE / (MAX_STAGES * round_up_runs(runs))


def risk_per_coordinate(delta: float, dim: int) -> float:
    """Split among `dim` coordinates what remains of `delta` after the tolerance and truncation."""
    return delta * (1 - 2 * costs.TOLERANCE_SHARE) / dim


def round_up_runs(runs: int) -> int:
    """Round `runs` up to a power of 4, so that few distinct tolerances need their Bessel sums."""
    return 4 ** (((runs - 1).bit_length() + 1) // 2)


def vote_moment(prior: np.ndarray, power: int) -> np.ndarray:
    """Return E[v^power] for one noise-free vote at the position ½ + `prior`. Power 1 is b(a)."""
    errors = torch.from_numpy(np.stack([0.5 - prior, 0.5 + prior]))
    prob_one, prob_zero = fejer(errors, COUNTING_POINTS).numpy()
    return prob_one + (-1) ** power * prob_zero


@functools.lru_cache(maxsize=1024)
def _bernstein_log_runs(survival: float, max_prior: float, risk: float) -> np.ndarray:
    """Return ln R of a count for each of `_HALF_WIDTHS`, at the worst a with |a| ≤ `max_prior`."""
    priors = np.linspace(-max_prior, max_prior, 15)[:, None]
    mean = survival * vote_moment(priors, 1)
    mean_square = survival * vote_moment(priors, 2) + (1 - survival) * 2 / COUNTING_POINTS
    gap = survival * vote_moment(priors + _HALF_WIDTHS, 1) - mean
    runs = math.log(2 / risk) * (2 * (mean_square - mean**2) + 2 * (1 - mean) * gap / 3) / gap**2
    return np.log(runs.max(0))


@functools.lru_cache(maxsize=256)
def _one_sided_tails(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return half-widths w of up to 8 cells, and tail(w) for each.

    tail(w) is the probability that a noise-free run reads too high by more than w. It includes the
    runs that are so far too low that they wrap round the grid.
    """
    widths, tails, tabulated = tail_table(window)
    beyond_table = 0.5 - tabulated if window != SINE else 1e-7
    tails, kept = tails + max(beyond_table, 0), widths <= 8
    return widths[kept], tails[kept] + np.interp(3.5 + 2 * widths[kept], widths, tails)
