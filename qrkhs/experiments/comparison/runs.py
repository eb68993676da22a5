"""One training run of a comparison: its learning curve, and the rule that stops it."""

import bisect
import contextlib
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError, TrainingError, first_line, warn
from qrkhs.experiments.comparison.goal import Goal
from qrkhs.experiments.comparison.starts import Start, policy_value
from qrkhs.experiments.comparison.steps import StepCounter
from qrkhs.trainers import Callback, Trainer

# A run fails if the emulator's outcomes are further than this from the circuits' (total variation).
_MAX_EMULATION_ERROR = 0.25
_SETTLED_ITERATIONS = 3  # a run has settled after this many iterations in a row at the goal
_SETTLED_FRACTION = 0.05  # a settled run ends once it has used this fraction of the step limit
# The thresholds of `StopRule.when_stalled`.
_STARTED_BY, _STARTED_FRACTION = 4, 0.005
_STALL_FROM, _STALL_FRACTION = 12, 0.1


@dataclass
class Trace:
    """The learning curve of one run. Entry i of each list is the state after i iterations.

    Attributes:
        goal: the value that this run must reach.
        queries: the total of queries so far.
        values: the policy's value; NaN in the iteration in which the run failed.
        depths: the largest number of oracle calls in one circuit so far.
        finished: True if training ran to its end or failed. Otherwise it was stopped early, and
            nothing is known beyond the last total.
        failure: the error that ended the run, if there was any.
        played_out: True if the run failed by exceeding the limit on sampled environment steps.
        pooled: True if a pool of rollouts stood in for the oracle.
        warnings: the warnings that training raised.
        steps: the environment steps sampled so far. Version 0.2.0 left this list empty.
        rollout_queries: the part of `queries` that came on top of the estimator's, such as a
            critic's rollouts. Version 0.2.0 left this list empty too.
        episode_steps: the steps behind `queries`, as `StepCounter` counts them; empty if they were
            not counted.
        fingerprint: a weighted sum of the policy's parameters where the run ended.
    """

    goal: float
    queries: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    depths: list[int] = field(default_factory=list)
    finished: bool = False
    failure: str | None = None
    played_out: bool = False
    pooled: bool = False
    warnings: list[str] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    rollout_queries: list[int] = field(default_factory=list)
    fingerprint: float | None = field(default=None, compare=False)
    episode_steps: list[float] = field(default_factory=list)

    def up_to(self, iteration: int) -> "Trace":
        """Return the trace that this run would have left if it had stopped after `iteration`."""
        columns = ("queries", "values", "depths", "steps", "rollout_queries", "episode_steps")
        cut = {name: getattr(self, name)[: iteration + 1] for name in columns}
        return replace(
            self, finished=False, failure=None, played_out=False, fingerprint=None, **cut
        )

    def iteration_at(self, total: float) -> int:
        """Return the last iteration that is complete within `total` queries."""
        return max(0, bisect.bisect_right(self.queries, total) - 1)

    def stands_at(self, total: float) -> bool:
        """Return True if the policy's value is at least the goal after `total` queries."""
        return self.values[self.iteration_at(total)] >= self.goal

    def falls_back(self) -> bool:
        """Return True if the run reached the goal, and then lost over half of the way again."""
        later = itertools.dropwhile(lambda value: value < self.goal, self.values)
        return any(value < (self.values[0] + self.goal) / 2 for value in later)

    def goes_wrong(self) -> bool:
        """Return True if the value ever fell below its start by a tenth of the way to the goal."""
        return any(
            value < self.values[0] - (self.goal - self.values[0]) / 10 for value in self.values
        )

    def progress(self, iterations: int | None = None) -> float:
        """Return the largest fraction of the way to the goal that the run covered, at most 1.

        If `iterations` is given, only that many iterations count.
        """
        first, *later = self.values[: None if iterations is None else iterations + 1]
        best = max([first, *(value for value in later if not math.isnan(value))])
        return 1.0 if best >= self.goal else (best - first) / (self.goal - first)


@dataclass(frozen=True)
class StopRule:
    """The conditions on which a run is stopped early, to save time.

    Attributes:
        limit: stop at this total of queries.
        done_from: from this total on, stop as soon as the run is at the goal.
        when_stalled: stop if four iterations have covered less than 0.5% of the distance to the
            goal. From iteration 12 on, stop if the second half of the run covered less than a tenth
            of the distance that the first half had left.
        iterations: stop after this many iterations.
    """

    limit: float
    done_from: float = math.inf
    when_stalled: bool = False
    iterations: float = math.inf

    def ends(self, trace: Trace, iteration: int) -> bool:
        """Return True if the run of `trace` is to be stopped after `iteration`."""
        total, at_goal = trace.queries[iteration], trace.values[iteration] >= trace.goal
        if total >= self.limit or iteration >= self.iterations:
            return True
        if at_goal and total >= self.done_from:
            return True
        if not self.when_stalled or iteration < _STARTED_BY:
            return False
        progress, earlier = trace.progress(iteration), trace.progress(iteration // 2)
        slowed = iteration >= _STALL_FROM and progress - earlier < _STALL_FRACTION * (1 - earlier)
        return slowed or progress < _STARTED_FRACTION

    def truncate(self, trace: Trace) -> Trace | None:
        """Return a recorded `trace` up to where this rule stops it, or None if it is too short."""
        for iteration in range(1, len(trace.queries) - trace.finished):
            if self.ends(trace, iteration):
                return trace.up_to(iteration)
        return trace if trace.finished else None


def same_start(first: Trace, second: Trace) -> bool:
    """Return True if two traces agree, up to rounding, as far as the shorter one goes."""

    def agree(a: float, b: float) -> bool:
        return math.isclose(a, b, rel_tol=1e-6) or (math.isnan(a) and math.isnan(b))

    columns = (
        ([first.goal], [second.goal]),
        (first.queries, second.queries),
        (first.values, second.values),
    )
    return all(all(map(agree, ours, theirs)) for ours, theirs in columns)


def train(
    start: Start,
    own: Mapping[str, Any],
    stop: StopRule,
    max_steps: float,
    threads: int,
    on_iteration: Callable[[], None] = lambda: None,
    count_steps: bool = False,
) -> Trace:
    """Train from `start`, with the run's `own` settings, until it ends or `stop` applies.

    An error in training is recorded in the returned trace, and not raised. Sampling more than
    `max_steps` environment steps is such an error. `on_iteration` is called after each iteration,
    and may raise to abandon the run. `count_steps` fills in the trace's `episode_steps`.
    """
    config, goal = start.config, start.goal
    with using_threads(threads), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        trainer, first = start.begin(own)
        caught.clear()  # the user saw these warnings when the plan was made
        recorder = _Recorder(first, goal, stop, max_steps, config.iterations, on_iteration)
        if count_steps:
            trainer.callbacks.append(counter := StepCounter(trainer))
            recorder.trace.episode_steps = counter.totals
        trainer.callbacks.append(recorder)
        try:
            trainer.fit(config.iterations, **config.given("total_steps"))
        except (InputError, TrainingError) as error:
            recorder.record(trainer, math.nan)
            recorder.trace.failure = re.sub(r"^iteration \d+: ", "", first_line(error))
    messages = {str(w.message) for w in caught if issubclass(w.category, UserWarning)}
    finished = not recorder.stopped_early or recorder.trace.failure is not None
    weights = autodiff.flatten(trainer.policy.trainable()).detach().cpu().numpy()
    fingerprint = float(weights @ np.cos(np.arange(len(weights))))
    return replace(
        recorder.trace, finished=finished, warnings=sorted(messages), fingerprint=fingerprint
    )


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Limit PyTorch to `count` threads inside the block."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _Recorder(Callback):
    """The callback that records a run's trace and stops the run.

    It comes last among the callbacks, so that it sees all that an iteration spent and changed.

    A run that has settled at the goal is ended well before the step limit, to save time. Sampling
    is quick while a reward is rare, but with the same large budget it takes minutes an iteration
    once the policy earns that reward often.
    """

    def __init__(
        self,
        first: float,
        goal: Goal,
        stop: StopRule,
        max_steps: float,
        iterations: int | None,
        on_iteration: Callable[[], None],
    ) -> None:
        self._goal, self._stop, self._on_iteration = goal, stop, on_iteration
        self._max_steps, self._iterations = max_steps, iterations
        self.trace = Trace(
            goal.starting_from(first), [0], [first], [0], steps=[0], rollout_queries=[0]
        )
        self.stopped_early = False

    def record(self, trainer: Trainer, value: float) -> None:
        """Append the queries so far, the policy's `value` and the other counts to the trace."""
        spent = trainer.queries - self.trace.queries[-1]
        on_rollouts = spent - int(trainer.metrics.get("estimator/queries", spent))
        self.trace.rollout_queries.append(self.trace.rollout_queries[-1] + on_rollouts)
        self.trace.steps.append(trainer.env_steps)
        self.trace.queries.append(trainer.queries)
        self.trace.values.append(value)
        depth = int(trainer.metrics.get("estimator/depth", 0))
        self.trace.depths.append(max(depth, self.trace.depths[-1]))

    def on_iteration_end(self, trainer: Trainer) -> None:
        pooled = "gradient/floor" in trainer.metrics  # the report has a separate note on pools
        emulation_error = trainer.metrics.get("estimator/emulation_error", 0)
        if emulation_error > _MAX_EMULATION_ERROR and not pooled:
            raise TrainingError(f"the emulation error exceeds {_MAX_EMULATION_ERROR}")
        goal, settled_limit = self._goal, _SETTLED_FRACTION * self._max_steps
        value = policy_value(trainer.env, trainer.policy, trainer.seed, trainer.iteration, goal)
        settled = min(value, *self.trace.values[1 - _SETTLED_ITERATIONS :]) >= self.trace.goal
        if settled and trainer.env_steps > settled_limit:
            trainer.should_stop = True
            warn(
                "runs that had settled at the goal were stopped and taken to stay there, because "
                f"they had sampled over {settled_limit:.0e} steps; give --cap to continue them"
            )
        elif trainer.env_steps > self._max_steps:
            self.trace.played_out = True
            raise TrainingError(
                f"over {self._max_steps:.0e} steps had to be sampled; give --cap to go further"
            )
        self.record(trainer, value)
        self.trace.pooled |= pooled
        done = trainer.should_stop or trainer.iteration == self._iterations
        self.stopped_early = not done and self._stop.ends(self.trace, len(self.trace.queries) - 1)
        trainer.should_stop |= self.stopped_early
        self._on_iteration()
