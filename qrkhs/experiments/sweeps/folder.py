"""A sweep's folder: the checks that it is the sweep's own, and the jobs' configuration files."""

from dataclasses import replace
from pathlib import Path

from qrkhs._core import files, yaml_text
from qrkhs._core.errors import InputError
from qrkhs._core.plain_data import CONFIG_FORMAT, plain
from qrkhs.experiments.sweeps.plan import Job

MAY_CHANGE = "iterations", "total_steps", "device"  # when a started run is continued


def check_usable(folder: Path) -> None:
    """Raise an InputError unless `folder` is unused or holds a sweep."""
    jobs = folder / "jobs"
    _refuse_link(jobs)
    if any(jobs.glob("*,seed=*.yaml")):
        return
    killed_before_first_job = jobs.is_dir() and all(map(files.is_unused, folder.glob("[!.]*")))
    if not killed_before_first_job:
        files.check_unused(folder)


def check_jobs(jobs: list[Job]) -> None:
    """Raise an InputError if a job's folder holds anything other than a run of its settings."""
    for job in jobs:
        if not files.is_unused(job.folder):
            if not job.config_file.exists():
                raise InputError(
                    f"{job.folder} is not this sweep's; move it or choose another --out"
                )
            free = {key: getattr(job.config, key) for key in MAY_CHANGE}
            if replace(job.first_config(), **free) != job.config:
                raise InputError(f"{job.folder} was run with other settings; choose another --out")
        if job.summary() is None:
            _refuse_link(job.folder)
            _refuse_link(job.log_file)


def write_configs(jobs: list[Job]) -> None:
    """Write each job's configuration. That of a started run stays as it was when the run began."""
    for job in jobs:
        if not job.has_begun():
            job.config_file.parent.mkdir(exist_ok=True)
            settings = {"format": CONFIG_FORMAT} | plain(job.config.given())
            files.write_text(job.config_file, yaml_text.dump(settings, unicode=True))
    first: dict[str, Job] = {}
    for job in jobs:
        other = first.setdefault(job.name.casefold(), job)
        if other is not job and other.config_file.samefile(job.config_file):
            raise InputError(
                f"this disk takes {other.name} and {job.name} for one name; sweep them separately"
            )


def _refuse_link(path: Path) -> None:
    if files.is_link(path):
        raise InputError(f"{path} is a link, and a sweep writes through none; remove it")
