"""Making runs on workers that stay alive, for searches that wait for them in threads."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

from tqdm.auto import tqdm

from qrkhs._core.errors import Interrupted, TrainingError, first_line
from qrkhs.experiments import cluster
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.run_cache import Journal
from qrkhs.experiments.comparison.runs import Stop, Trace, train

Item = TypeVar("Item")
Answer = TypeVar("Answer")
# Starts a run, and gives a function that returns its trace, or None after a short wait.
Submit = Callable[[Setting, int, Stop], Callable[[], Trace | None]]

_POLL_SECONDS = 0.2
_MOST_THREADS = 256
# Workers of a killed comparison end by themselves after this long without work.
_IDLE_SECONDS = 300
_in_worker: dict[str, Any] = {}


class Runner:
    """Gives the trace of any run. No answer depends on the workers, or on what ran before it.

    Args:
        plan: what the runs are.
        journal: the runs made so far.
        submit: starts a run elsewhere; None makes it here, with `threads` threads.
        signals: the signals received so far; any of them stops the comparison.
        on_run: called after each run that had to be made.
    """

    def __init__(
        self,
        plan: Plan,
        journal: Journal,
        submit: Submit | None,
        threads: int,
        signals: Sequence[int],
        on_run: Callable[[], None],
    ) -> None:
        self.plan, self._journal, self._submit, self._threads = plan, journal, submit, threads
        self._signals, self._on_run = signals, on_run
        self._errors: list[BaseException] = []

    def run(self, setting: Setting, seed: int, stop: Stop) -> Trace:
        """The trace of `setting` and `seed` up to `stop`."""
        self._check()
        trace = self._journal.find(setting, seed, stop)
        if trace is not None:
            return trace
        if self._submit is None:
            trace = make_run(self.plan, self._threads, setting, seed, stop)
        else:
            poll = self._submit(setting, seed, stop)
            while (trace := poll()) is None:
                self._check()
        self._journal.add(setting, seed, trace)
        self._on_run()
        return trace

    def each(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """`function` of all `items`, side by side where there are workers to keep busy."""
        if self._submit is None:
            return [function(item) for item in items]

        def guarded(item: Item) -> Answer:
            try:
                return function(item)
            except BaseException as error:
                self._errors.append(error)  # the other threads stop at their next run
                raise

        with futures.ThreadPoolExecutor(_MOST_THREADS) as pool:
            return list(pool.map(guarded, items))

    def _check(self) -> None:
        if self._signals:
            raise Interrupted("the comparison was stopped", self._signals[0])
        if self._errors:
            raise self._errors[0]


def make_run(plan: Plan, threads: int, setting: Setting, seed: int, stop: Stop) -> Trace:
    """A worker's job: the run of `setting` and `seed` in `plan`, up to `stop`."""
    return train(plan.config(setting, seed), plan.goal, stop, plan.most_steps, threads)


@contextlib.contextmanager
def started(plan: Plan, workers: cluster.Workers) -> Iterator[Submit | None]:
    """The way to submit runs of `plan` to `workers`; None if this process is the only one."""
    if workers.address is not None:
        with cluster.joined(workers.address) as ray, _on_ray(ray, plan, workers) as submit:
            yield submit
    elif workers.count > 1:
        with _on_joblib(plan, workers) as submit:
            yield submit
    else:
        yield None


@contextlib.contextmanager
def _on_joblib(plan: Plan, workers: cluster.Workers) -> Iterator[Submit]:
    from joblib.externals import loky

    pool = loky.ProcessPoolExecutor(
        workers.count,
        timeout=_IDLE_SECONDS,
        initializer=_begin,
        initargs=(plan, workers.threads),
        env=cluster.thread_limits(workers.threads),
    )
    killed = TrainingError("a worker was killed; it may need more memory, so try fewer --workers")

    def poll(future: futures.Future[Trace]) -> Trace | None:
        if not futures.wait([future], _POLL_SECONDS).done:
            return None
        if isinstance(future.exception(), futures.BrokenExecutor):
            raise killed from future.exception()
        return future.result()

    def submit(*run: Any) -> Callable[[], Trace | None]:
        try:
            return functools.partial(poll, pool.submit(_work, *run))
        except futures.BrokenExecutor as error:
            raise killed from error

    try:
        yield submit
    finally:
        pool.shutdown(kill_workers=True)


def _begin(plan: Plan, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends us
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed worker would leak
    _in_worker["run"] = functools.partial(make_run, plan, threads)


def _work(setting: Setting, seed: int, stop: Stop) -> Trace:
    return _in_worker["run"](setting, seed, stop)


@contextlib.contextmanager
def _on_ray(ray: Any, plan: Plan, workers: cluster.Workers) -> Iterator[Submit]:
    device = next(iter(plan.entrants.values())).config.device
    remote = ray.remote(**cluster.task_resources(ray, device, workers.threads))(make_run)
    stored, pending, lock = ray.put(plan), set(), threading.Lock()

    def poll(task: Any) -> Trace | None:
        if not ray.wait([task], timeout=_POLL_SECONDS)[0]:
            return None
        pending.discard(task)
        try:
            return ray.get(task)
        except ray.exceptions.RayError as error:
            reason = first_line(getattr(error, "cause", error))
            raise TrainingError(f"a run failed on Ray: {reason}") from error

    def submit(*run: Any) -> Callable[[], Trace | None]:
        with lock:
            task = remote.remote(stored, workers.threads, *run)
            pending.add(task)
        return functools.partial(poll, task)

    try:
        yield submit
    finally:
        for task in list(pending):
            ray.cancel(task)
