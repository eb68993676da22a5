"""Running jobs. Each is a process of its own, so that no crash reaches another run."""

import contextlib
import logging
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

from qrkhs._core import files
from qrkhs._core.errors import InputError, first_line
from qrkhs.experiments.sweeps.plan import Job

_ATTEMPTS = 3
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
)


def run_job(job: Job, threads: int, cwd: Path, stop: Sequence[int] = ()) -> str | None:
    """Start or resume one run, again if it is killed. Returns why it failed, if it did."""
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads))
    for _ in range(_ATTEMPTS):
        with files.locked(job.folder, wait=True):  # a worker of a killed sweep may still be at it
            begun = (job.folder / "config.yaml").exists()
            if not begun:
                (job.folder / "env.npz").unlink(missing_ok=True)
        if stop or job.summary() is not None:
            return None
        flags = ["--config", str(job.config_file), "--out", str(job.folder)]
        if begun:
            changes = job.config.given("iterations", "device").items()
            flags = ["--resume", str(job.folder), *(f"--{key}={value}" for key, value in changes)]
        with job.log_file.open("ab") as log:
            command = [sys.executable, "-m", "qrkhs.train", *flags]
            code = _wait(
                subprocess.Popen(command, stdout=log, stderr=log, env=environment, cwd=cwd), stop
            )
        if code == 0 or stop:
            return None
        if 0 < code < 128:
            lines = job.log_file.read_text(errors="replace").strip().splitlines()
            return lines[-1].strip().removeprefix("error: ") if lines else f"exit code {code}"
    return f"killed {_ATTEMPTS} times; it may need more memory"


def _wait(process: subprocess.Popen[bytes], stop: Sequence[int]) -> int:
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
    """Each job with its error, as they end."""
    import joblib

    def work(job: Job) -> tuple[Job, str | None]:
        return job, run_job(job, threads, Path.cwd(), stop)

    parallel = joblib.Parallel(
        workers, backend="threading", return_as="generator_unordered", batch_size=1
    )
    yield from parallel(map(joblib.delayed(work), jobs))


def on_ray(
    jobs: list[Job], workers: int, threads: int, stop: Sequence[int], address: str | None
) -> Iterator[tuple[Job, str | None]]:
    """The same on Ray. A cluster's nodes need qrkhs, and the sweep's folder at the same path."""
    with _ray(address, workers * threads) as ray:
        remote = ray.remote(num_cpus=threads, max_retries=_ATTEMPTS)(run_job)
        pending = {remote.remote(job, threads, Path.cwd()): job for job in jobs}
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


@contextlib.contextmanager
def _ray(address: str | None, cpus: int) -> Iterator[Any]:
    # A local Ray stays on loopback, and does not run its tasks at the lowest priority.
    local = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_worker_niceness": "0"}
    with mock.patch.dict(os.environ, {"RAY_USAGE_STATS_ENABLED": "0"} | ({} if address else local)):
        try:
            import ray
        except ImportError:
            raise InputError(
                'Ray is not installed; run pip install ".[ray]" in the project'
            ) from None
        try:
            if address is None:
                _start_locally(ray, cpus)
            else:
                ray.init(address, logging_level=logging.ERROR)
        except (ConnectionError, ValueError) as error:
            raise InputError(f"cannot reach Ray ({first_line(error)}); check --address") from None
        try:
            yield ray
        finally:
            ray.shutdown()


def _start_locally(ray: Any, cpus: int) -> None:
    # With the dashboard and usage reports off, Ray still starts the process that serves them,
    # and that process asks the cloud providers' metadata addresses where it runs. No option
    # prevents it, and tasks do not need the process, so it is not started.
    with (
        mock.patch("ray._private.node.Node.start_api_server"),
        mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
    ):
        ray.init(
            "local",
            num_cpus=cpus,
            include_dashboard=False,
            object_store_memory=2**27,
            logging_level=logging.ERROR,
            _node_ip_address="127.0.0.1",
        )
