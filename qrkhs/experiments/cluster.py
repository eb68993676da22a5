"""The choice of workers: this machine's cores, or a Ray cluster that is already running.

qrkhs never starts Ray. A new Ray head asks the cloud providers' metadata addresses where it
runs, even with its dashboard and usage reports off, and no option of Ray's prevents that.
Joining a cluster starts no head.
"""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qrkhs._core.errors import InputError, choice, first_line, normal_name, whole

_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"),
)


@dataclass(frozen=True)
class Workers:
    """Where runs are executed.

    Attributes:
        count: the number of parallel runs on this machine. On Ray, the cluster's size decides.
        threads: the number of threads for each run.
        address: the address of a running Ray cluster, or None for this machine.
    """

    count: int
    threads: int
    address: str | None

    @classmethod
    def chosen(
        cls, workers: int | None, threads: int, backend: str, address: str | None
    ) -> "Workers":
        """Check the flags --workers, --threads, --backend and --address, and apply defaults."""
        on_ray = choice("backend", backend, ("joblib", "ray")) == "ray"
        if address is not None and not on_ray:
            raise InputError("--address names a Ray cluster; add --backend ray")
        threads = whole("threads", threads)
        if workers is None:
            import joblib

            workers = max(1, joblib.cpu_count() // threads)
        count, address = whole("workers", workers), _running_cluster(address)
        if on_ray and address is None:
            print(
                "note: without the --address of a running Ray cluster, the runs go to this "
                "machine's cores through joblib; the results are the same",
                file=sys.stderr,
            )
        return cls(count, threads, address)


def thread_limits(threads: int) -> dict[str, str]:
    """Return the environment variables that limit a process's numerical libraries to `threads`."""
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))


@contextlib.contextmanager
def joined(address: str) -> Iterator[Any]:
    """Connect to the running cluster at `address`, and yield the `ray` module."""
    try:
        import ray
    except ImportError:
        raise InputError('Ray is not installed; run pip install ".[ray]" in the project') from None
    if ray.is_initialized():  # the calling program opened this connection, so leave it open
        yield ray
        return
    try:
        ray.init(address, logging_level=logging.ERROR)
    except (ConnectionError, ValueError) as error:
        raise InputError(f"cannot reach Ray ({first_line(error)}); check --address") from None
    try:
        yield ray
    finally:
        ray.shutdown()


def task_resources(ray: Any, device: str | None, threads: int) -> dict[str, int]:
    """Return the CPUs and GPUs that one run on `device` needs, as options for a Ray task."""
    kind, _, index = normal_name(device or "cpu").partition(":")
    if kind != "cuda":
        return {"num_cpus": threads}
    if index not in ("", "0"):
        raise InputError(f"Ray picks each run's GPU; use --device cuda in place of {device}")
    if not ray.cluster_resources().get("GPU"):
        print("note: the Ray cluster has no GPU; the runs wait until one joins", file=sys.stderr)
    return {"num_cpus": threads, "num_gpus": 1}


def _running_cluster(address: str | None) -> str | None:
    """Return `address`, or None if passing it to Ray would start a new cluster."""
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS") or address
    return None if normal_name(address or "").partition("://")[0] in ("", "local") else address
