"""The places where runs are made: this process, a pool of processes, or a Ray cluster."""

import contextlib
import functools
import gc
import pickle
import signal
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import cloudpickle
from tqdm.auto import tqdm

from qrkhs._core.errors import TrainingError, first_line
from qrkhs.experiments import cluster
from qrkhs.experiments.caller import Caller
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.runs import StopRule, Trace, train
from qrkhs.oracles.reinforce import FEW_EPISODES

_POLL_SECONDS = 0.2  # how soon the main process notices Ctrl-C or the time limit
_IDLE_SECONDS = 300  # if the main process is killed, its workers exit after this long
_RAY_SLOTS = 256  # the cluster queues what it cannot run at once


class Request(NamedTuple):
    """A run to make: one `setting` on one `seed`, until the rule `stop` ends it."""

    setting: Setting
    seed: int
    stop: StopRule


class Pool(Protocol):
    """Makes the runs of one plan at a time, up to `slots` of them at once."""

    slots: int

    def load(self, plan: Plan) -> None:
        """Make later requests refer to `plan`."""

    def submit(self, request: Request) -> Hashable:
        """Start a run, and return a handle for it."""

    def finished(self, handles: list[Any]) -> dict[Any, Trace]:
        """Wait briefly, and return the traces of those `handles` whose runs have ended."""


def make_run(
    plan: Plan, threads: int, request: Request, on_iteration: Callable[[], None] = lambda: None
) -> Trace:
    """Make the run of `plan` that `request` describes. This is a worker's job."""
    setting, seed, stop = request
    start, counts = plan.start_of(setting), plan.counts_steps(seed)
    own = setting.of_run(seed)
    with FEW_EPISODES.set_to(0) if plan.legacy else contextlib.nullcontext():
        return train(start, own, stop, plan.max_steps, threads, on_iteration, counts)


class ThisProcess:
    """The pool without workers. It calls `on_iteration` during a run, in place of waiting."""

    slots = 1

    def __init__(self, threads: int, on_iteration: Callable[[], None]) -> None:
        self._threads, self._on_iteration = threads, on_iteration

    def load(self, plan: Plan) -> None:
        self._plan = plan

    def submit(self, request: Request) -> Request:
        return request

    def finished(self, handles: list[Request]) -> dict[Request, Trace]:
        return {handles[0]: make_run(self._plan, self._threads, handles[0], self._on_iteration)}


@contextlib.contextmanager
def started(workers: cluster.Workers) -> Iterator[Pool | None]:
    """Yield the pool of `workers`, or None for a single process. Its runs are ended on exit."""
    if workers.address is not None:
        with cluster.joined(workers.address) as ray, contextlib.closing(_Ray(ray, workers)) as pool:
            yield pool
    elif workers.count > 1:
        with (
            tempfile.TemporaryDirectory() as scratch,
            contextlib.closing(_Processes(workers, Path(scratch))) as processes,
        ):
            yield processes
    else:
        yield None


class _Processes:
    """Processes on this machine. They read each plan once, from a file in `scratch`."""

    def __init__(self, workers: cluster.Workers, scratch: Path) -> None:
        from joblib.externals import loky

        # A second run waits behind each, so that no worker idles while its result travels.
        self.slots, self._threads = 2 * workers.count, workers.threads
        self._scratch, self._plans = scratch, 0
        self._executor = loky.ProcessPoolExecutor(
            workers.count,
            timeout=_IDLE_SECONDS,
            initializer=_initialise_process,
            env=cluster.thread_limits(workers.threads),
        )

    def load(self, plan: Plan) -> None:
        self._plans += 1
        self._path = self._scratch / f"plan-{self._plans}"
        self._path.write_bytes(_packed(plan))

    def submit(self, request: Request) -> futures.Future[Trace]:
        with _noticing_kills():
            return self._executor.submit(_run_from_file, self._path, self._threads, request)

    def finished(self, handles: list[futures.Future[Trace]]) -> dict[Any, Trace]:
        done = futures.wait(handles, _POLL_SECONDS, futures.FIRST_COMPLETED).done
        with _noticing_kills():
            return {future: future.result() for future in done}

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


class _Ray:
    """Tasks on a running Ray cluster."""

    slots = _RAY_SLOTS

    def __init__(self, ray: Any, workers: cluster.Workers) -> None:
        self._ray, self._threads, self._pending = ray, workers.threads, set[Any]()

    def load(self, plan: Plan) -> None:
        device = next(iter(plan.estimators.values())).config.device
        resources = cluster.task_resources(self._ray, device, self._threads)
        self._remote = self._ray.remote(**resources)(_run_from_bytes)
        self._stored = self._ray.put(_packed(plan))

    def submit(self, request: Request) -> Hashable:
        task = self._remote.remote(self._stored, self._threads, request)
        self._pending.add(task)
        return task

    def finished(self, handles: list[Any]) -> dict[Any, Trace]:
        done = self._ray.wait(handles, timeout=_POLL_SECONDS)[0]
        self._pending.difference_update(done)
        try:
            return {task: self._ray.get(task) for task in done}
        except self._ray.exceptions.RayError as error:
            reason = first_line(getattr(error, "cause", error))
            raise TrainingError(f"a run failed on Ray: {reason}") from error

    def close(self) -> None:
        for task in self._pending:
            self._ray.cancel(task)


def _packed(plan: Plan) -> bytes:
    """Pickle `plan` together with the ids that the calling program has registered."""
    return cloudpickle.dumps((Caller.current(), plan))


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Plan:
    caller, plan = pickle.loads(packed)
    caller.register_ids()
    return plan


@functools.lru_cache(maxsize=1)
def _plan_in(path: Path) -> Plan:
    return _unpacked.__wrapped__(path.read_bytes())


def _run_from_file(path: Path, threads: int, request: Request) -> Trace:
    return make_run(_plan_in(path), threads, request)


def _run_from_bytes(packed: bytes, threads: int, request: Request) -> Trace:
    return make_run(_unpacked(packed), threads, request)


def _initialise_process() -> None:
    gc.freeze()  # the libraries are imported by now, and need not be scanned again
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process handles Ctrl-C
    tqdm.set_lock(threading.RLock())  # a killed worker would leak tqdm's default semaphore


@contextlib.contextmanager
def _noticing_kills() -> Iterator[None]:
    try:
        yield
    except futures.BrokenExecutor as error:
        raise TrainingError(
            "a worker was killed; it may need more memory, so try fewer --workers"
        ) from error
