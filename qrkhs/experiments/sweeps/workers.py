"""The execution of a sweep's jobs, each in its own process so that a crash ends only that run."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from qrkhs._core import files
from qrkhs._core.errors import first_line
from qrkhs.experiments import cluster
from qrkhs.experiments.sweeps.plan import Job

_ATTEMPTS = 3  # a run that is killed this often probably lacks memory, and is given up


def run_job(job: Job, threads: int, cwd: Path, stop: Sequence[int] = ()) -> str | None:
    """Start or resume `job` in a subprocess, and retry if that process is killed.

    `stop` is a live list of the signals received; any signal ends the run at a checkpoint.

    Returns:
        The error message if the run failed, and otherwise None.
    """
    environment = os.environ | cluster.thread_limits(threads)
    for _ in range(_ATTEMPTS):
        with files.locked(job.folder, wait=True):  # a killed sweep's worker may still be running
            begun = (job.folder / "config.yaml").exists()
            if not begun:
                (job.folder / "env.npz").unlink(missing_ok=True)
        if stop or job.summary() is not None:
            return None
        flags = ["--config", str(job.config_file), "--out", str(job.folder)]
        if begun:
            changes = job.config.given("iterations", "total_steps", "device").items()
            flags = ["--resume", str(job.folder), *(f"--{key}={value}" for key, value in changes)]
        with job.log_file.open("ab") as log:
            command = [sys.executable, "-m", "qrkhs.train", *flags]
            process = subprocess.Popen(command, stdout=log, stderr=log, env=environment, cwd=cwd)
            code = _wait(process, stop)
        if code == 0 or stop:
            return None
        if 0 < code < 128:
            lines = job.log_file.read_text(errors="replace").strip().splitlines()
            return lines[-1].strip().removeprefix("error: ") if lines else f"exit code {code}"
    return f"killed {_ATTEMPTS} times; it may need more memory"


def _wait(process: subprocess.Popen[bytes], stop: Sequence[int]) -> int:
    """Wait for `process`, or terminate it once `stop` holds a signal, and return its exit code."""
    try:
        while not stop and process.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.2)
    finally:
        process.terminate()  # it saves its checkpoint first; nothing happens if it has ended
        process.wait()
    return process.returncode


def on_joblib(
    jobs: list[Job], workers: int, threads: int, stop: Sequence[int]
) -> Iterator[tuple[Job, str | None]]:
    """Run `jobs` on this machine, and yield each with its error message or None as it ends."""
    import joblib

    def work(job: Job) -> tuple[Job, str | None]:
        return job, run_job(job, threads, Path.cwd(), stop)

    parallel = joblib.Parallel(
        workers, backend="threading", return_as="generator_unordered", batch_size=1
    )
    yield from parallel(map(joblib.delayed(work), jobs))


def on_ray(
    jobs: list[Job], threads: int, stop: Sequence[int], address: str
) -> Iterator[tuple[Job, str | None]]:
    """Run `jobs` on the Ray cluster at `address`, and yield each with its error as it ends.

    Every node needs qrkhs, and must see the sweep's folder at the same path.
    """
    with cluster.joined(address) as ray:
        remotes = {
            device: ray.remote(
                max_retries=_ATTEMPTS, **cluster.task_resources(ray, device, threads)
            )(run_job)
            for device in {job.config.device for job in jobs}
        }
        pending = {remotes[job.config.device].remote(job, threads, Path.cwd()): job for job in jobs}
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
