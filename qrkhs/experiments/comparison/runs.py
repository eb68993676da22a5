"""One training run as a comparison sees it: the value against the total of queries."""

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
from qrkhs.envs import TabularMDP
from qrkhs.experiments.build import build_trainer
from qrkhs.experiments.config import Config
from qrkhs.trainers import Callback, Trainer, evaluate
from qrkhs.trainers.registry import TRAINERS

# Beyond this total variation an estimate says too little about the real circuits to count.
MOST_EMULATION_ERROR = 0.25
# A run has settled once it has stood at the goal after this many iterations in a row.
_SETTLED = 3
# A settled run ends for good at this share of the steps that a run may play. Once a rare reward is
# common, a budget that was large enough to find it takes minutes an iteration.
_SETTLED_SHARE = 0.05
# A run has stalled if, from this iteration on, its later half closed less than this share of
# what its earlier half had left to do.
_STALL_FROM, _STALL_SHARE = 12, 0.1


@dataclass(frozen=True)
class Goal:
    """The value to stand at: `value` itself, or `reach` of the way from the first to `optimum`.

    `episodes` greedy episodes measure the value where there is no table to compute it from.
    """

    reach: float | None
    value: float | None
    optimum: float | None
    episodes: int

    def starting_from(self, first: float) -> float:
        """The goal of a run whose policy is worth `first` before any training."""
        if self.value is not None:
            return self.value
        assert self.reach is not None and self.optimum is not None
        return first + self.reach * (self.optimum - first)


@dataclass
class Trace:
    """A run's state before training and after each iteration.

    Attributes:
        queries: the total so far.
        values: the policy's value; NaN once the run has failed.
        depths: the most oracle calls in any one circuit so far.
        finished: whether training is over. If not, nothing is known beyond the last total.
        failure: why the run could not go on, if it could not.
        played_out: whether it failed for playing too many steps.
        pooled: whether a pool of rollouts stood in for the oracle.
        warnings: those that training gave.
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
        """The last iteration that `total` queries pay for."""
        return max(0, bisect.bisect_right(self.queries, total) - 1)

    def stands_at(self, total: float) -> bool:
        """Whether the run is at the goal once `total` queries are spent."""
        return self.values[self.iteration_at(total)] >= self.goal

    def progress(self, iterations: int | None = None) -> float:
        """The greatest share of the way to the goal within that many `iterations`, up to 1."""
        first, *later = self.values[: None if iterations is None else iterations + 1]
        best = max([first, *(value for value in later if not math.isnan(value))])
        return 1.0 if best >= self.goal else (best - first) / (self.goal - first)


@dataclass(frozen=True)
class Stop:
    """When to leave a run.

    Attributes:
        limit: at this total of queries.
        settled_from: from this total on, as soon as it has settled at the goal.
        stalled: whether also to leave it when it has stalled.
    """

    limit: float
    settled_from: float = math.inf
    stalled: bool = False

    def ends(self, trace: Trace, iteration: int) -> bool:
        """Whether the run of `trace` is left after `iteration`."""
        total, last = trace.queries[iteration], trace.values[: iteration + 1][-_SETTLED:]
        if total >= self.limit:
            return True
        if total >= self.settled_from and all(value >= trace.goal for value in last):
            return True
        if not self.stalled or iteration < _STALL_FROM:
            return False
        earlier = trace.progress(iteration // 2)
        return trace.progress(iteration) - earlier < _STALL_SHARE * (1 - earlier)

    def cut(self, trace: Trace) -> Trace | None:
        """The part of a recorded `trace` that this rule would have run, if it holds all of that."""
        for length in range(2, len(trace.queries) + 1 - trace.finished):
            if self.ends(trace, length - 1):
                columns = trace.queries[:length], trace.values[:length], trace.depths[:length]
                return Trace(trace.goal, *columns, pooled=trace.pooled, warnings=trace.warnings)
        return trace if trace.finished else None


def idle_trainer(config: Config) -> Trainer:
    """A trainer that shares no state with any other, even if `config` holds built parts."""
    shared: dict[int, Any] = (
        {id(config.env): config.env} if isinstance(config.env, TabularMDP) else {}
    )
    trainer = build_trainer(replace(copy.deepcopy(config, shared), out=None))
    if type(trainer) in TRAINERS.classes.values() and not trainer.callbacks:
        trainer.task.diagnostics = False  # no hook can read the metrics that this leaves out
    return trainer


def value_of(trainer: Trainer, episodes: int) -> float:
    """What the trainer's policy is worth. This is free, and leaves the training's draws alone."""
    generator = seeded("comparison", trainer.seed, trainer.iteration)
    return evaluate(trainer.env, trainer.policy, generator, episodes).value


def train(config: Config, goal: Goal, stop: Stop, most_steps: float, threads: int) -> Trace:
    """Run `config` until `stop` says so. It fails once it has played `most_steps` steps."""
    with using_threads(threads), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        trainer = idle_trainer(config)
        caught.clear()  # the same was said when the plan was made
        watcher = _Watcher(trainer, goal, stop, most_steps, config.iterations)
        trainer.callbacks.append(watcher)
        try:
            trainer.fit(config.iterations, **config.given("total_steps"))
        except (InputError, TrainingError) as error:
            watcher.record(trainer, math.nan)
            watcher.trace.failure = re.sub(r"^iteration \d+: ", "", first_line(error))
    said = {str(w.message) for w in caught if issubclass(w.category, UserWarning)}
    finished = not watcher.left or watcher.trace.failure is not None
    return replace(watcher.trace, finished=finished, warnings=sorted(said))


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let PyTorch use that many threads inside the block."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _Watcher(Callback):
    """The last of a run's callbacks, so that it sees all that an iteration spent and changed."""

    def __init__(
        self, trainer: Trainer, goal: Goal, stop: Stop, most_steps: float, iterations: int | None
    ) -> None:
        self._episodes, self._stop = goal.episodes, stop
        self._most_steps, self._iterations = most_steps, iterations
        first = value_of(trainer, goal.episodes)
        self.trace, self.left = Trace(goal.starting_from(first), [0], [first], [0]), False

    def record(self, trainer: Trainer, value: float) -> None:
        self.trace.queries.append(trainer.queries)
        self.trace.values.append(value)
        depth = int(trainer.metrics.get("estimator/depth", 0))
        self.trace.depths.append(max(depth, self.trace.depths[-1]))

    def on_iteration_end(self, trainer: Trainer) -> None:
        pooled = "gradient/floor" in trainer.metrics  # then the verdict has a note of its own
        if (
            not pooled
            and trainer.metrics.get("estimator/emulation_error", 0) > MOST_EMULATION_ERROR
        ):
            raise TrainingError(f"the emulation error exceeds {MOST_EMULATION_ERROR}")
        value = value_of(trainer, self._episodes)
        settled = all(v >= self.trace.goal for v in (*self.trace.values[1 - _SETTLED :], value))
        if settled and trainer.env_steps > _SETTLED_SHARE * self._most_steps:
            trainer.should_stop = True
            warn(
                "some were taken to stay at the goal once they had settled there, since they had "
                f"played over {_SETTLED_SHARE * self._most_steps:.0e} steps; give --cap to go on"
            )
        elif trainer.env_steps > self._most_steps:
            self.trace.played_out = True
            raise TrainingError(
                f"over {self._most_steps:.0e} steps had to be played; give --cap to go further"
            )
        self.record(trainer, value)
        self.trace.pooled |= pooled
        over = trainer.should_stop or trainer.iteration == self._iterations
        self.left = not over and self._stop.ends(self.trace, len(self.trace.queries) - 1)
        trainer.should_stop |= self.left
