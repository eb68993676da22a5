"""Tuning and measuring the estimators of a plan, within a time limit and until Ctrl-C."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from qrkhs._core.errors import TrainingError
from qrkhs._core.signals import deferred_signals
from qrkhs.experiments.cluster import Workers
from qrkhs.experiments.comparison import workers
from qrkhs.experiments.comparison.legacy import stored_winners
from qrkhs.experiments.comparison.measuring import Measured, measure, rough_result
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.progress import Progress
from qrkhs.experiments.comparison.run_cache import RunCache
from qrkhs.experiments.comparison.runner import Job, checked_pool, run_jobs
from qrkhs.experiments.comparison.tuning.search import Search

Results = dict[str, Measured]


class _Stopped(BaseException):
    """The time is up, or a signal has come. It passes through the handlers of users' code."""


class Session:
    """The workers, the clock and the progress line that all parts of one comparison share.

    Attributes:
        threads: the number of threads for a run in this process.
        signals: the signals that have arrived.
        stopped: True once the time limit or a signal has ended the work.
    """

    def __init__(
        self,
        pool: workers.Pool | None,
        threads: int,
        deadline: float,
        signals: Sequence[int],
        progress: Progress,
        show_rough: Callable[[Results, Plan], None],
    ) -> None:
        self._pool, self._deadline = pool, deadline
        self._progress, self._show_rough = progress, show_rough
        self.threads, self.signals, self.stopped = threads, signals, False

    def check_stop(self) -> None:
        """Leave the enclosing `until_stopped` block if the time is up or a signal has come."""
        if self.signals or time.monotonic() > self._deadline:
            raise _Stopped

    @contextlib.contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Run a block that `check_stop` may end, and note in `stopped` if it does."""
        try:
            yield
        except _Stopped:
            self.stopped = True

    def run(
        self,
        plan: Plan,
        folder: Path | None,
        starts: Mapping[str, Setting | None],
        others: Mapping[Setting, float] | None = None,
        title: str = "",
    ) -> Results:
        """Tune some estimators, let each try the others' winning settings, and measure its best.

        If the session is stopped meanwhile, the unfinished estimators get rough results.

        Args:
            plan: describes the runs.
            folder: holds the cache of runs.
            starts: the estimators to tune, each with a setting to begin from, or None.
            others: the winning settings of estimators that are not tuned again, with their totals.
            title: names this part of the comparison in the progress line.
        """
        searches = {name: Search(plan, name, start) for name, start in starts.items()}
        stored, measured = stored_winners(plan, folder), Results()
        for name in stored.keys() & searches.keys():
            searches[name].take_over(*stored[name])
        new = {name: search for name, search in searches.items() if name not in stored}
        measuring = False

        def known() -> Results:
            return {
                n: measured.get(n) or rough_result(plan, n, s.best, s.trials.history)
                for n, s in searches.items()
            }

        def on_wait() -> None:
            self.check_stop()
            self._progress.update(searches, measuring, lambda: self._show_rough(known(), plan))

        def finish(name: str, winners: dict[Setting, float]) -> Job[None]:
            search = searches[name]
            if name in new:
                yield from search.try_other_winners(_translated(plan, name, winners))
            assert search.best is not None
            result = yield from measure(plan, search.best, search.trials.history)
            measured[name] = replace(result, cut_short=result.cut_short or search.cut_short)

        self._progress.begin(title)
        cache, here = RunCache(folder), workers.ThisProcess(self.threads, on_wait)
        with self.until_stopped():
            pool = checked_pool(plan, self._pool, here, on_wait)
            run_jobs({name: search.run() for name, search in new.items()}, pool, cache, on_wait)
            if not title:  # along a varied setting this is a result, such as too much noise
                _check_some_run_worked(new)
            bests = [search.best for search in searches.values()]
            winners = {b.trial.setting: b.trial.score for b in bests if b and b.succeeded}
            winners |= others or {}
            measuring = True
            run_jobs({name: finish(name, winners) for name in searches}, pool, cache, on_wait)
        return known()


@contextlib.contextmanager
def opened(
    where: Workers,
    time_limit: float | None,
    progress: bool,
    show_rough: Callable[[Results, Plan], None],
) -> Iterator[Session]:
    """Yield a session on the workers `where`, which stops after `time_limit` seconds."""
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    with (
        contextlib.closing(Progress(progress)) as line,
        deferred_signals() as signals,
        workers.started(where) as pool,
    ):
        yield Session(pool, where.threads, deadline, signals, line, show_rough)


def _translated(plan: Plan, name: str, winners: dict[Setting, float]) -> dict[Setting, float]:
    """Return the other estimators' `winners` as settings of `name`, where it has their options."""
    own = plan.estimators[name]
    return {
        plan.setting(name, plan.options(other), other.budget, other.lr): total
        for other, total in winners.items()
        if other.name != name and own.variant_with(plan.options(other)) is not None
    }


def _check_some_run_worked(searches: Mapping[str, Search]) -> None:
    for name, search in searches.items():
        trials = search.trials.history
        if all(trial.failure and not trial.progress for trial in trials):
            raise TrainingError(f"every run of {name} failed; {trials[0].failure}")
