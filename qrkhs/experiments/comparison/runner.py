"""The execution of runs: in this process, in a pool of worker processes, or on a Ray cluster.

The searches run in threads of the main process. Each thread submits a run and waits for it,
while the workers stay alive from one run to the next.
"""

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
from qrkhs.experiments.comparison.run_cache import RunCache
from qrkhs.experiments.comparison.runs import StopRule, Trace, train

Item = TypeVar("Item")
Answer = TypeVar("Answer")
# Starts a run and returns a poll function, which returns the trace, or None if it is not ready.
Submit = Callable[[Setting, int, StopRule], Callable[[], Trace | None]]

_POLL_SECONDS = 0.2  # how soon a waiting thread notices Ctrl-C or another thread's error
_MAX_THREADS = 256  # these threads only wait for workers, so there can be many
_IDLE_SECONDS = 300  # if the main process is killed, its workers exit after this long
_worker_state: dict[str, Any] = {}


class Runner:
    """Provides the trace of any run, from the cache or by training.

    A trace depends neither on the workers nor on the runs that came before it.

    Args:
        plan: describes the runs.
        cache: the runs made so far.
        submit: starts a run on a worker. If it is None, runs are made in this process.
        threads: the number of PyTorch threads for a run in this process.
        signals: a live list of the signals received. Any signal stops the comparison.
        on_run: called after each run that was not in the cache.
    """

    def __init__(
        self,
        plan: Plan,
        cache: RunCache,
        submit: Submit | None,
        threads: int,
        signals: Sequence[int],
        on_run: Callable[[], None],
    ) -> None:
        self.plan, self._cache, self._submit, self._threads = plan, cache, submit, threads
        self._signals, self._on_run = signals, on_run
        self._errors: list[BaseException] = []

    def run(self, setting: Setting, seed: int, stop: StopRule) -> Trace:
        """Return the trace of `setting` and `seed`, up to where `stop` ends it."""
        self._raise_if_stopped()
        trace = self._cache.find(setting, seed, stop)
        if trace is not None:
            return trace
        if self._submit is None:
            trace = make_run(self.plan, self._threads, setting, seed, stop)
        else:
            poll = self._submit(setting, seed, stop)
            while (trace := poll()) is None:
                self._raise_if_stopped()
        self._cache.add(setting, seed, trace)
        self._on_run()
        return trace

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Apply `function` to all `items`, in parallel threads if runs go to workers."""
        if self._submit is None:
            return [function(item) for item in items]

        def guarded(item: Item) -> Answer:
            try:
                return function(item)
            except BaseException as error:
                self._errors.append(error)  # the other threads stop at their next run
                raise

        with futures.ThreadPoolExecutor(_MAX_THREADS) as pool:
            return list(pool.map(guarded, items))

    def _raise_if_stopped(self) -> None:
        if self._signals:
            raise Interrupted("the comparison was stopped", self._signals[0])
        if self._errors:
            raise self._errors[0]


def make_run(plan: Plan, threads: int, setting: Setting, seed: int, stop: StopRule) -> Trace:
    """Train `setting` of `plan` with `seed` until `stop` applies. This is a worker's job."""
    return train(plan.config(setting, seed), plan.goal, stop, plan.max_steps, threads)


@contextlib.contextmanager
def start_workers(plan: Plan, workers: cluster.Workers) -> Iterator[Submit | None]:
    """Yield a function that submits runs of `plan` to `workers`, or None for a single process."""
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
    """Yield a function that submits runs to a pool of local processes, which are killed on exit."""
    from joblib.externals import loky

    pool = loky.ProcessPoolExecutor(
        workers.count,
        timeout=_IDLE_SECONDS,
        initializer=_initialise_worker,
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
            return functools.partial(poll, pool.submit(_run_in_worker, *run))
        except futures.BrokenExecutor as error:
            raise killed from error

    try:
        yield submit
    finally:
        pool.shutdown(kill_workers=True)


def _initialise_worker(plan: Plan, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process handles Ctrl-C
    tqdm.set_lock(threading.RLock())  # a killed worker would leak tqdm's default semaphore
    _worker_state["run"] = functools.partial(make_run, plan, threads)


def _run_in_worker(setting: Setting, seed: int, stop: StopRule) -> Trace:
    return _worker_state["run"](setting, seed, stop)


@contextlib.contextmanager
def _on_ray(ray: Any, plan: Plan, workers: cluster.Workers) -> Iterator[Submit]:
    """Yield a function that submits runs as Ray tasks. Unfinished tasks are cancelled on exit."""
    device = next(iter(plan.estimators.values())).config.device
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
