"""One training run of a comparison: its goal, its learning curve and the rule that stops it."""

import bisect
import contextlib
import copy
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from qrkhs._core.errors import InputError, TrainingError, first_line, warn
from qrkhs._core.sampling import seeded
from qrkhs.envs import Environment, TabularMDP
from qrkhs.experiments.build import build_trainer
from qrkhs.experiments.config import Config
from qrkhs.modules import Policy
from qrkhs.trainers import Callback, Trainer, evaluate
from qrkhs.trainers.registry import TRAINERS

# A run fails if the emulator's outcomes are further than this from the circuits' (total variation).
_MAX_EMULATION_ERROR = 0.25
_SETTLED_ITERATIONS = 3  # a run has settled after this many iterations in a row at the goal
_SETTLED_FRACTION = 0.05  # a settled run ends once it has used this fraction of the step limit
_STALL_FROM, _STALL_FRACTION = 12, 0.1  # the thresholds of `StopRule.when_stalled`


@dataclass(frozen=True)
class Goal:
    """The policy value that a run must reach. Either `reach` or `value` is given.

    Attributes:
        reach: the goal as a fraction of the way from a run's initial value to `optimum`.
        value: the goal as an absolute value.
        optimum: the optimal value, if the task is a finite MDP.
        episodes: the number of greedy episodes that estimate the value on any other task.
    """

    reach: float | None
    value: float | None
    optimum: float | None
    episodes: int

    def starting_from(self, first: float) -> float:
        """Return the goal of a run whose untrained policy has the value `first`."""
        if self.value is not None:
            return self.value
        assert self.reach is not None and self.optimum is not None
        return first + self.reach * (self.optimum - first)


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

    def iteration_at(self, total: float) -> int:
        """Return the last iteration that is complete within `total` queries."""
        return max(0, bisect.bisect_right(self.queries, total) - 1)

    def stands_at(self, total: float) -> bool:
        """Return True if the policy's value is at least the goal after `total` queries."""
        return self.values[self.iteration_at(total)] >= self.goal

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
        settled_from: from this total on, stop after three iterations in a row at the goal.
        when_stalled: from iteration 12 on, stop if the second half of the run covered less than a
            tenth of the distance to the goal that the first half had left.
    """

    limit: float
    settled_from: float = math.inf
    when_stalled: bool = False

    def ends(self, trace: Trace, iteration: int) -> bool:
        """Return True if the run of `trace` is to be stopped after `iteration`."""
        total = trace.queries[iteration]
        settled = _has_settled(trace.values[: iteration + 1], trace.goal)
        if total >= self.limit or (settled and total >= self.settled_from):
            return True
        if not self.when_stalled or iteration < _STALL_FROM:
            return False
        earlier = trace.progress(iteration // 2)
        return trace.progress(iteration) - earlier < _STALL_FRACTION * (1 - earlier)

    def truncate(self, trace: Trace) -> Trace | None:
        """Return a recorded `trace` up to where this rule stops it, or None if it is too short."""
        for length in range(2, len(trace.queries) + 1 - trace.finished):
            if self.ends(trace, length - 1):
                columns = trace.queries[:length], trace.values[:length], trace.depths[:length]
                return Trace(trace.goal, *columns, pooled=trace.pooled, warnings=trace.warnings)
        return trace if trace.finished else None


def fresh_trainer(config: Config) -> Trainer:
    """Build a trainer from a deep copy of `config`, so that no run can change another's parts.

    Only a finite MDP is shared instead of copied. The trainer writes no files.
    """
    shared: dict[int, Any] = {}
    if isinstance(config.env, TabularMDP):
        shared[id(config.env)] = config.env
    trainer = build_trainer(replace(copy.deepcopy(config, shared), out=None))
    if type(trainer) in TRAINERS.classes.values() and not trainer.callbacks:
        trainer.task.diagnostics = False  # saves time, and no user code is there to read them
    return trainer


def policy_value(env: Environment, policy: Policy, seed: int, iteration: int, goal: Goal) -> float:
    """Evaluate `policy` as `goal` prescribes. This uses no queries and its own generator."""
    return evaluate(env, policy, seeded("comparison", seed, iteration), goal.episodes).value


def train(config: Config, goal: Goal, stop: StopRule, max_steps: float, threads: int) -> Trace:
    """Train `config` on `threads` threads until it ends or `stop` applies, and return its trace.

    An error in training is recorded in the trace instead of being raised. Sampling more than
    `max_steps` environment steps is such an error.
    """
    with using_threads(threads), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        trainer = fresh_trainer(config)
        caught.clear()  # the user saw these warnings when the plan was made
        first = policy_value(trainer.env, trainer.policy, trainer.seed, trainer.iteration, goal)
        recorder = _Recorder(first, goal, stop, max_steps, config.iterations)
        trainer.callbacks.append(recorder)
        try:
            trainer.fit(config.iterations, **config.given("total_steps"))
        except (InputError, TrainingError) as error:
            recorder.record(trainer, math.nan)
            recorder.trace.failure = re.sub(r"^iteration \d+: ", "", first_line(error))
    messages = {str(w.message) for w in caught if issubclass(w.category, UserWarning)}
    finished = not recorder.stopped_early or recorder.trace.failure is not None
    return replace(recorder.trace, finished=finished, warnings=sorted(messages))


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Limit PyTorch to `count` threads inside the block."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _has_settled(values: list[float], goal: float) -> bool:
    return all(value >= goal for value in values[-_SETTLED_ITERATIONS:])


class _Recorder(Callback):
    """The callback that records a run's trace and stops the run.

    It comes last among the callbacks, so that it sees all that an iteration spent and changed.

    A run that has settled at the goal is ended well before the step limit, to save time. Sampling
    is quick while a reward is rare, but with the same large budget it takes minutes an iteration
    once the policy earns that reward often.
    """

    def __init__(
        self, first: float, goal: Goal, stop: StopRule, max_steps: float, iterations: int | None
    ) -> None:
        self._goal, self._stop = goal, stop
        self._max_steps, self._iterations = max_steps, iterations
        self.trace = Trace(goal.starting_from(first), [0], [first], [0])
        self.stopped_early = False

    def record(self, trainer: Trainer, value: float) -> None:
        """Append the queries so far, the policy's `value` and the circuit depth to the trace."""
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
        settled = _has_settled([*self.trace.values, value], self.trace.goal)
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
