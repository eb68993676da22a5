"""The execution of a sweep's jobs, each in its own process so that a crash ends only that run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qrkhs._core import files
from qrkhs._core.errors import first_line
from qrkhs.experiments import cluster
from qrkhs.experiments.sweeps.folder import MAY_CHANGE
from qrkhs.experiments.sweeps.plan import Job
from qrkhs.experiments.sweeps.processes import Launcher

_ATTEMPTS = 3  # a run that is killed this often probably lacks memory, and is given up


def run_job(job: Job, launcher: Launcher, stop: Sequence[int] = ()) -> str | None:
    """Start or resume `job` in a subprocess, and retry if that process is killed.

    `stop` is a live list of the signals received; any signal ends the run at a checkpoint.

    Returns:
        The error message if the run failed, and otherwise None.
    """
    for _ in range(_ATTEMPTS):
        with files.locked(job.folder, wait=True):  # a killed sweep's worker may still be running
            begun = job.has_begun()
            if not begun:
                (job.folder / "env.npz").unlink(missing_ok=True)
        if stop or job.summary() is not None:
            return None
        flags = ["--config", str(job.config_file), "--out", str(job.folder)]
        if begun:
            changes = job.config.given(*MAY_CHANGE).items()
            flags = ["--resume", str(job.folder), *(f"--{key}={value}" for key, value in changes)]
        code = launcher.run(["qrkhs.train", *flags], job.log_file, job.config.device, stop)
        if code == 0 or stop:
            return None
        if 0 < code < 128:
            return error_in(job.log_file, code)
    return f"killed {_ATTEMPTS} times; it may need more memory"


def error_in(log: Path, code: int) -> str:
    """Return the message of a process that wrote `log` and failed with the exit `code`."""
    lines = log.read_text(errors="replace").strip().splitlines() if log.exists() else []
    return lines[-1].strip().removeprefix("error: ") if lines else f"exit code {code}"


def in_parallel(work: Callable[[Any], Any], items: Sequence[Any], count: int) -> Iterator[Any]:
    """Call `work` on each of `items` in `count` threads, and yield the results as they come."""
    import joblib

    parallel = joblib.Parallel(
        count, backend="threading", return_as="generator_unordered", batch_size=1
    )
    yield from parallel(map(joblib.delayed(work), items))


def on_joblib(
    jobs: list[Job], launcher: Launcher, count: int, stop: Sequence[int]
) -> Iterator[tuple[Job, str | None]]:
    """Run `jobs` on this machine, and yield each with its error message or None as it ends."""
    return in_parallel(lambda job: (job, run_job(job, launcher, stop)), jobs, count)


def on_ray(
    jobs: list[Job], launcher: Launcher, stop: Sequence[int], address: str
) -> Iterator[tuple[Job, str | None]]:
    """Run `jobs` on the Ray cluster at `address`, and yield each with its error as it ends.

    Every node needs qrkhs, and must see the sweep's folder at the same path.
    """
    launcher = replace(launcher, server=None)  # the fork server is on this machine
    with cluster.joined(address) as ray:
        remotes = {
            device: ray.remote(
                max_retries=_ATTEMPTS, **cluster.task_resources(ray, device, launcher.threads)
            )(run_job)
            for device in {job.config.device for job in jobs}
        }
        pending = {remotes[job.config.device].remote(job, launcher): job for job in jobs}
        try:
            while pending and not stop:
                for done in ray.wait(list(pending), timeout=0.2)[0]:
                    try:
                        error = ray.get(done)
                    except ray.exceptions.RayError as failure:
                        error = first_line(failure)
                    yield pending.pop(done), error
        finally:
            for task in pending:
                ray.cancel(task)
            if pending:
                ray.wait(list(pending), num_returns=len(pending), timeout=60)
