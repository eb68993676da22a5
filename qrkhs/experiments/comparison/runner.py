"""Running several jobs side by side on one pool.

A *job*, such as the tuning of one estimator, is a generator. It yields a list of the runs that it
needs next, and is sent their traces. So it knows nothing of workers or caches, its result depends
on neither, and it can be left at any time.
"""

import time
from collections import deque
from collections.abc import Callable, Generator, Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from qrkhs._core.errors import first_line, warn
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.run_cache import RunCache
from qrkhs.experiments.comparison.runs import StopRule, Trace, same_start
from qrkhs.experiments.comparison.workers import Pool, Request

Answer = TypeVar("Answer")
Job = Generator[list[Request], list[Trace], Answer]

_CHECKED_ITERATIONS = 2  # few, because the workers wait for this check


def run_jobs(
    jobs: Mapping[str, Job[Answer]], pool: Pool, cache: RunCache, on_wait: Callable[[], None]
) -> dict[str, Answer]:
    """Run all `jobs` to their end, and return their answers.

    The job that has had the least time goes next, so all have a first answer early. `on_wait` is
    called often, and may raise to leave the jobs.
    """
    active = {name: _Active(job, cache) for name, job in jobs.items()}
    running: dict[Any, tuple[_Active[Answer], Request, float]] = {}
    while True:
        while len(running) < pool.slots and any(job.waiting for job in active.values()):
            job = min((job for job in active.values() if job.waiting), key=lambda job: job.seconds)
            request = job.waiting.popleft()
            running[pool.submit(request)] = job, request, time.perf_counter()
        if not running:
            return {name: job.answer for name, job in active.items()}
        on_wait()
        for handle, trace in pool.finished(list(running)).items():
            job, request, started = running.pop(handle)
            job.seconds += time.perf_counter() - started
            cache.add(request.setting, request.seed, trace)
            job.receive(request, trace)


class _Active(Generic[Answer]):
    """A job in progress.

    Attributes:
        waiting: the runs that it needs, and that have not been started.
        seconds: the time that its runs have taken.
        answer: its result, once it has ended.
    """

    answer: Answer

    def __init__(self, job: Job[Answer], cache: RunCache) -> None:
        self._job, self._cache = job, cache
        self.waiting, self.seconds = deque[Request](), 0.0
        self._advance(None)

    def receive(self, request: Request, trace: Trace) -> None:
        """Take the `trace` of one `request`, and let the job go on if that was the last."""
        self._traces[request] = trace
        if None not in self._traces.values():
            self._advance(list(self._traces.values()))

    def _advance(self, traces: Any) -> None:
        """Send the job `traces`, and answer it from the cache until it needs a new run or ends."""
        while not self.waiting:
            try:
                requests = self._job.send(traces)
            except StopIteration as end:
                self.answer = end.value
                return
            self._traces: dict[Request, Trace | None] = {
                request: self._cache.find(*request) for request in requests
            }
            self.waiting.extend(request for request, t in self._traces.items() if t is None)
            traces = list(self._traces.values())


def checked_pool(plan: Plan, workers: Pool | None, here: Pool, on_wait: Callable[[], None]) -> Pool:
    """Load `plan` into the `workers` and return them, if they run the caller's task; else `here`.

    A worker imports the user's modules afresh, so it misses whatever the program has changed in
    them. One short run of each estimator is therefore made both here and there, and compared.
    """
    if workers is not None:
        short = replace(plan, iterations=min(plan.iterations, _CHECKED_ITERATIONS))
        reason = _reason_workers_differ(short, workers, here, on_wait)
        if reason is None:
            workers.load(plan)
            return workers
        warn(
            f"{reason}, so all runs are made in this process, which is slower; for workers, the "
            "task and its settings must come from importable code or from options"
        )
    here.load(plan)
    return here


def _reason_workers_differ(
    plan: Plan, workers: Pool, here: Pool, on_wait: Callable[[], None]
) -> str | None:
    requests = [
        Request(_cheapest(plan, name), plan.first_seed, StopRule(plan.cap))
        for name in plan.estimators
    ]
    here.load(plan)
    try:
        workers.load(plan)
    except Exception as error:
        return f"the task cannot be sent to a worker ({first_line(error)})"
    handles = {workers.submit(request): request for request in requests}
    expected = {request: here.finished([request])[request] for request in requests}
    while handles:
        on_wait()
        try:
            done = workers.finished(list(handles))
        except Exception as error:
            return f"a worker cannot run the task ({first_line(error)})"
        if not all(_same_run(trace, expected[handles.pop(h)]) for h, trace in done.items()):
            return "a short run on a worker differs from the same run in this process"
    return None


def _same_run(first: Trace, second: Trace) -> bool:
    """Return True if two runs agree in their values, and in what they have learned."""
    learned = np.isclose(first.fingerprint or 0, second.fingerprint or 0, 1e-6, equal_nan=True)
    return same_start(first, second) and bool(learned)


def _cheapest(plan: Plan, name: str) -> Setting:
    """Return a setting of `name` that is quick to run, and still learns from what it samples."""
    config, variant = plan.estimators[name].config, plan.estimators[name].variants[0]
    budget = None if config.epsilon else config.queries or max(100, variant.min_budget)
    return plan.setting(name, variant.options, budget, config.lr or variant.lr)
