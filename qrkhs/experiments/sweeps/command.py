"""The steps of a sweep: plan the jobs, run the unfinished ones, and write the report."""

import contextlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from qrkhs._core import files
from qrkhs._core.console import quoted
from qrkhs._core.errors import InputError, Interrupted, warn
from qrkhs._core.signals import deferred_signals
from qrkhs._core.table_files import is_table_file
from qrkhs.experiments import cli, flags
from qrkhs.experiments.caller import Caller
from qrkhs.experiments.cluster import Workers
from qrkhs.experiments.sweeps import processes, workers
from qrkhs.experiments.sweeps.folder import check_jobs, check_usable, write_configs
from qrkhs.experiments.sweeps.plan import Job, plan
from qrkhs.experiments.yaml_files import setting_name


def sweep(args: Any, given: dict[str, Any]) -> int:
    """Run the sweep's unfinished jobs, and return the exit code: 1 if any run failed, else 0."""
    where = Workers.chosen(args.workers, args.threads, args.backend, args.address)
    folder, jobs = _jobs(args, given)
    check_usable(folder)
    with files.locked(folder):
        check_jobs(jobs)
        write_configs(jobs)
        caller = Caller.current()
        with deferred_signals() as stop, processes.fork_server(caller, where.threads) as server:
            errors = _run(jobs, processes.Launcher(caller, where.threads, server), where, stop)
        if stop:
            again = f"run the same command with --out {quoted(str(folder))}"
            raise Interrupted(f"the sweep was stopped; to continue, {again}", stop[0])
        from qrkhs.experiments.sweeps.report import write_report

        write_report(folder, jobs, errors)
    print(f"{len(jobs) - len(errors)} of {len(jobs)} runs are done; see {folder / 'results.csv'}")
    return 1 if errors else 0


def _run(
    jobs: list[Job], launcher: processes.Launcher, where: Workers, stop: Sequence[int]
) -> dict[str, str]:
    """Check the started runs, run the unfinished ones, and return the failures by name."""
    from qrkhs.experiments.sweeps import checks  # it imports PyTorch while the server does

    tables = _table_stamps(jobs)
    if outdated := checks.outdated_run(jobs, launcher, where.count, stop):
        raise InputError(f"{outdated}; choose another --out, or delete the outdated runs")
    waiting = [job for job in jobs if job.summary() is None]
    checks.check_against_caller(waiting, launcher, stop)
    if where.address and waiting:
        ended = workers.on_ray(waiting, launcher, stop, where.address)
    else:
        ended = workers.on_joblib(waiting, launcher, where.count, stop)
    errors = {}
    for job, error in tqdm(ended, total=len(jobs), initial=len(jobs) - len(waiting), leave=False):
        if error is not None:
            errors[job.name] = error
            tqdm.write(f"{job.name} failed: {error}", sys.stderr)
    doubtful = waiting[:1] if where.address else []  # a Ray node may have other files than we do
    if tables != _table_stamps(jobs):  # a table was edited while the sweep ran
        doubtful = jobs
    if outdated := checks.outdated_run(doubtful, launcher, where.count, stop):
        warn(f"{outdated}, or differs where it ran; the results are not those of the task here")
    return errors


def _table_stamps(jobs: list[Job]) -> dict[str, int]:
    """Return the time at which each table that the `jobs` read was last written."""
    stamps = {}
    for path in {job.config.env or "" for job in jobs if is_table_file(job.config.env)}:
        with contextlib.suppress(OSError):
            stamps[path] = Path(path).stat().st_mtime_ns
    return stamps


def _jobs(args: Any, given: dict[str, Any]) -> tuple[Path, list[Job]]:
    """Return the sweep's folder and jobs, from the flags and the configuration file."""
    base, extra = flags.read_config(args.config, given, ("grid", "seeds"))
    grid = flags.read_grid(extra.get("grid"), args.grid, given)
    seeds = extra.get("seeds") if args.seeds is None else cli.listed(args.seeds, "--seeds")
    folder = cli.output_folder(base.out, "sweep")
    env_is_flag = "env" in (setting_name(entry.partition("=")[0]) for entry in args.grid or [])
    beside = None if env_is_flag or args.config is None else Path(args.config).expanduser().parent
    return folder, plan(base, grid, seeds, folder, beside)
