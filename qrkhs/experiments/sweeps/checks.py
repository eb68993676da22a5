"""Short replays, which show whether a sweep's runs have the task and the code that are here now.

Equal settings do not rule out an edited table or class. A replay cannot notice a change that
shows only after the first iterations, nor one in a task that is different each time it is made.
"""

import contextlib
import json
import math
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium

from qrkhs._core.errors import InputError, first_line, warn
from qrkhs._core.imports import is_import_path
from qrkhs._core.table_files import is_table_file
from qrkhs.envs.gym import ids
from qrkhs.experiments import yaml_files
from qrkhs.experiments.sweeps import replay, workers
from qrkhs.experiments.sweeps.plan import Job
from qrkhs.experiments.sweeps.processes import Launcher
from qrkhs.experiments.sweeps.report import read_history
from qrkhs.trainers.output import checkpoint
from qrkhs.trainers.output.changes import same_fingerprint

Start = dict[str, Any]  # what `replay.replay` returns

_PARTS = "algo", "policy", "kernel", "estimator", "critic", "optimizer"


def outdated_run(
    jobs: list[Job], launcher: Launcher, count: int, stop: Sequence[int]
) -> str | None:
    """Return a message about a started run that would not start the same way now, or None.

    The oldest run of each grid point is replayed, `count` at a time, and the table of every run
    is compared.
    """
    points: dict[str, list[Job]] = {}
    started = [job for job in jobs if (job.folder / "metrics.csv").exists()]
    for job in sorted(started, key=lambda job: job.config_file.stat().st_mtime_ns):
        points.setdefault(job.label, []).append(job)

    def replay_oldest(runs: list[Job]) -> tuple[list[Job], Start | str]:
        return runs, _replay_in_worker(runs[0], launcher, stop)

    for runs, now in list(workers.in_parallel(replay_oldest, list(points.values()), count)):
        if stop:
            break
        if not isinstance(now, str):
            if message := _difference(runs, now, launcher, stop):
                return message
        elif any(job.summary() is not None for job in runs):  # the others report their own errors
            warn(f"cannot tell whether {runs[0].folder} has today's task and code: {now}")
    return None


def _difference(runs: list[Job], now: Start, launcher: Launcher, stop: Sequence[int]) -> str | None:
    """Return how the `runs` of one grid point differ from `now`, the replay of the first."""
    oldest = runs[0]
    changed = [job for job in runs if not _has_table(job, now["table"])]
    if not changed and _same_rows(_recorded_rows(oldest), now["rows"]):
        return None
    if not (changed and is_table_file(oldest.config.env)):
        # The task may be random. Only a new interpreter shows all of that, such as a set's order.
        again = _replay_in_worker(oldest, replace(launcher, server=None), stop)
        if not _same_start(now, again):
            return None
    if changed:
        return f"{changed[0].folder} does not repeat, since the table has changed"
    if not _is_from_early_release(oldest):
        return f"{oldest.folder} does not repeat, since the task or the code has changed"
    warn(
        f"{oldest.folder} is from an earlier release and does not repeat, since a default, the "
        "task or the code has changed; it is kept, so choose another --out for today's results"
    )
    return None


def check_against_caller(jobs: list[Job], launcher: Launcher, stop: Sequence[int]) -> None:
    """Raise an InputError if a run starts differently in a worker than in the calling program.

    A worker imports modules afresh, so it misses what the program has changed in them. One run is
    compared, and only if it uses code that the program has already loaded.
    """
    job = next((job for job in jobs if _uses_loaded_code(job)), None)
    if job is None or isinstance(there := _replay_in_worker(job, launcher, stop), str):
        return  # a run that cannot start reports its own error
    here = _replay_here(job)
    if not _same_start(here, there) and _same_start(here, _replay_here(job)):
        raise InputError(
            f"{job.name} runs differently in a worker than in this program; a worker imports "
            "modules afresh, so give as options whatever the program changes in them"
        )


def _replay_in_worker(job: Job, launcher: Launcher, stop: Sequence[int]) -> Start | str:
    """Return the start of `job` in a process of its own, or the reason why there is none."""
    with tempfile.TemporaryDirectory() as folder:
        log, result = Path(folder, "log"), Path(folder, "result.json")
        command = [replay.__name__, str(job.config_file), str(result)]
        if code := launcher.run(command, log, job.first_config().device, stop):
            return workers.error_in(log, code)
        return json.loads(result.read_text())


def _replay_here(job: Job) -> Start | str:
    try:
        return replay.replay(job.first_config())
    except Exception as error:  # a user's code may raise anything
        return first_line(error)


def _recorded_rows(job: Job) -> list[dict[str, float]]:
    """Return the first metrics of a started run.

    Early releases did not keep the length that a run began with. Its schedules may depend on that,
    so then only the first iteration counts.
    """
    rows = replay.first_metrics(read_history(job.folder))
    return rows[:1] if _is_from_early_release(job) else rows


def _is_from_early_release(job: Job) -> bool:
    """Return True if a release up to 0.2.0 began the run. Their job files have no `format`."""
    return "format" not in yaml_files.read(job.config_file)


def _has_table(job: Job, table: list[float]) -> bool:
    """Return False if the checkpoint of `job` has the fingerprint of another table."""
    saved = None
    with contextlib.suppress(InputError):  # a finished run needs no checkpoint
        saved = checkpoint.load(job.folder).get("landmarks") if table else None
    return not saved or same_fingerprint(saved, table)


def _same_start(first: Start | str, second: Start | str) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return False
    same_table = same_fingerprint(first["table"], second["table"])
    return same_table and _same_rows(first["rows"], second["rows"])


def _same_rows(first: list[dict[str, float]], second: list[dict[str, float]]) -> bool:
    """Return True if the metrics that both sides have agree, up to another machine's rounding."""
    return all(
        math.isclose(one[key], other[key], rel_tol=1e-6, abs_tol=1e-14)
        or (math.isnan(one[key]) and math.isnan(other[key]))
        for one, other in zip(first, second, strict=False)
        for key in one.keys() & other.keys()
    )


def _uses_loaded_code(job: Job) -> bool:
    """Return True if `job` needs a class or a function from a user's module that is loaded here."""
    return any(
        module in sys.modules and module.partition(".")[0] not in ("qrkhs", "gymnasium", "torch")
        for module in _modules(job)
    )


def _modules(job: Job) -> Iterator[str]:
    """Yield the names of the modules that define the environment and the parts of `job`."""
    config = job.config
    callbacks = [c.get("name") if isinstance(c, dict) else c for c in config.callbacks or []]
    for name in (*config.given(*_PARTS).values(), *callbacks):
        if isinstance(name, str) and is_import_path(name):
            yield name.replace(":", ".").rpartition(".")[0]
    with contextlib.suppress(InputError):  # the task is built in, or it is a table
        name = ids.find_id((config.env or "").rpartition(":")[2], ())
        maker = gymnasium.registry[name].entry_point
        yield (
            maker.partition(":")[0] if isinstance(maker, str) else getattr(maker, "__module__", "")
        )
