"""The `sweep` command."""

import shlex
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from qrkhs._core import files
from qrkhs._core.errors import InputError, Interrupted, choice, normal_name, whole
from qrkhs._core.signals import deferred_signals
from qrkhs.experiments import cli, yaml_files
from qrkhs.experiments.config import Config
from qrkhs.experiments.sweeps import workers
from qrkhs.experiments.sweeps.plan import Job, plan, write_configs


def sweep(args: Any, flags: dict[str, Any]) -> int:
    """Run whatever is not finished. Returns 1 if any run failed."""
    import joblib

    on_ray = choice("backend", args.backend, ("joblib", "ray")) == "ray"
    if args.address is not None and not on_ray:
        raise InputError("--address is a Ray cluster's; add --backend ray")
    threads = whole("threads", args.threads)
    count = (
        max(1, joblib.cpu_count() // threads)
        if args.workers is None
        else whole("workers", args.workers)
    )
    folder, jobs = _jobs(args, flags)
    if not (folder / "jobs").is_dir():
        files.check_unused(folder)
    errors = {}
    with files.locked(folder):
        write_configs(jobs)
        waiting = [job for job in jobs if job.summary() is None]
        with deferred_signals() as stop:
            if on_ray and waiting:
                ended = workers.on_ray(waiting, count, threads, stop, args.address)
            else:
                ended = workers.on_joblib(waiting, count, threads, stop)
            for job, error in tqdm(
                ended, total=len(jobs), initial=len(jobs) - len(waiting), leave=False
            ):
                if error is not None:
                    errors[job.name] = error
                    tqdm.write(f"{job.name} failed: {error}", sys.stderr)
        if stop:
            again = f"run the same command with --out {shlex.quote(str(folder))}"
            raise Interrupted(f"the sweep was stopped; to continue, {again}", stop[0])
        from qrkhs.experiments.sweeps.report import write_report

        write_report(folder, jobs, errors)
    print(f"{len(jobs) - len(errors)} of {len(jobs)} runs are done; see {folder / 'results.csv'}")
    return 1 if errors else 0


def _jobs(args: Any, flags: dict[str, Any]) -> tuple[Path, list[Job]]:
    """A sweep's file may hold `grid` and `seeds` beside the settings of a run."""
    base, own = Config(), {}
    if args.config is not None:
        path = Path(args.config).expanduser()
        settings = yaml_files.read(path)
        own = {
            normal_name(k): settings.pop(k)
            for k in list(settings)
            if normal_name(k) in ("grid", "seeds")
        }
        base = base.updated(settings, path.parent)
    base, grid = base.updated(flags), own.get("grid") or {}
    if not isinstance(grid, dict):
        raise InputError("grid must map each setting to a list of values")
    grid = {
        k: values for k, values in grid.items() if normal_name(k).replace("-", "_") not in flags
    }
    for entry in args.grid or []:
        key, equals, values = entry.partition("=")
        if not equals:
            raise InputError(f"--grid takes KEY=VALUE,VALUE,..., not {entry!r}")
        grid[key.strip()] = cli.listed(values, "--grid")
    seeds = own.get("seeds") if args.seeds is None else cli.listed(args.seeds, "--seeds")
    folder = cli.output_folder(base.out, "sweep")
    return folder, plan(base, grid, seeds, folder)
