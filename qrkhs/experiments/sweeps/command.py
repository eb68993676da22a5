"""The steps of a sweep: plan the jobs, run the unfinished ones, and write the report."""

import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from qrkhs._core import files
from qrkhs._core.console import quoted
from qrkhs._core.errors import Interrupted
from qrkhs._core.signals import deferred_signals
from qrkhs.experiments import cli, flags
from qrkhs.experiments.cluster import Workers
from qrkhs.experiments.sweeps import workers
from qrkhs.experiments.sweeps.plan import Job, plan, write_configs


def sweep(args: Any, given: dict[str, Any]) -> int:
    """Run the sweep's unfinished jobs, and return the exit code: 1 if any run failed, else 0."""
    where = Workers.chosen(args.workers, args.threads, args.backend, args.address)
    folder, jobs = _jobs(args, given)
    if not (folder / "jobs").is_dir():
        files.check_unused(folder)
    errors = {}
    with files.locked(folder):
        write_configs(jobs)
        waiting = [job for job in jobs if job.summary() is None]
        with deferred_signals() as stop:
            if where.address and waiting:
                ended = workers.on_ray(waiting, where.threads, stop, where.address)
            else:
                ended = workers.on_joblib(waiting, where.count, where.threads, stop)
            done = len(jobs) - len(waiting)
            for job, error in tqdm(ended, total=len(jobs), initial=done, leave=False):
                if error is not None:
                    errors[job.name] = error
                    tqdm.write(f"{job.name} failed: {error}", sys.stderr)
        if stop:
            again = f"run the same command with --out {quoted(str(folder))}"
            raise Interrupted(f"the sweep was stopped; to continue, {again}", stop[0])
        from qrkhs.experiments.sweeps.report import write_report

        write_report(folder, jobs, errors)
    print(f"{len(jobs) - len(errors)} of {len(jobs)} runs are done; see {folder / 'results.csv'}")
    return 1 if errors else 0


def _jobs(args: Any, given: dict[str, Any]) -> tuple[Path, list[Job]]:
    """Return the sweep's folder and jobs, from the flags and the configuration file."""
    base, extra = flags.read_config(args.config, given, ("grid", "seeds"))
    grid = flags.read_grid(extra.get("grid"), args.grid, given)
    seeds = extra.get("seeds") if args.seeds is None else cli.listed(args.seeds, "--seeds")
    folder = cli.output_folder(base.out, "sweep")
    return folder, plan(base, grid, seeds, folder)
