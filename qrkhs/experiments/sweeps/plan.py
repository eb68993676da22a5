"""The jobs of a sweep, with their names and configuration files."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qrkhs._core import limits
from qrkhs._core.errors import InputError, normal_name, whole
from qrkhs._core.table_files import is_table_file
from qrkhs._core.yaml_text import number
from qrkhs.experiments import yaml_files
from qrkhs.experiments.config import Config


@dataclass(frozen=True)
class Job:
    """One run of the sweep in the folder `sweep`: a `point` of the grid, and its full `config`."""

    sweep: Path
    point: dict[str, Any]
    config: Config

    @property
    def label(self) -> str:
        """The grid point as text, such as "estimator=mc, lr=0.1"."""
        return (
            ", ".join(f"{key}={_format_value(value)}" for key, value in self.point.items()) or "all"
        )

    @property
    def name(self) -> str:
        """A file name that is unique to this job. It has a hash if the label had to be altered."""
        words = self.label.replace(", ", ",")
        safe = re.sub(r"[^a-zA-Z0-9_.,=+-]", "-", words)[:120]
        digest = "-" + hashlib.sha256(words.encode()).hexdigest()[:8] if safe != words else ""
        return f"{safe}{digest},seed={self.config.seed}"

    @property
    def folder(self) -> Path:
        return self.sweep / self.name

    @property
    def config_file(self) -> Path:
        return self.sweep / "jobs" / f"{self.name}.yaml"

    @property
    def log_file(self) -> Path:
        return self.sweep / "jobs" / f"{self.name}.log"

    def has_begun(self) -> bool:
        return (self.folder / "config.yaml").exists()

    def first_config(self) -> Config:
        """Return the settings that the run began with. Its length and device may have changed."""
        return Config().updated(yaml_files.read(self.config_file))

    def summary(self) -> dict[str, Any] | None:
        """Return the run's summary.json, or None unless it finished at the requested length.

        A run ends at its total of iterations or of steps, whichever comes first. So it counts as
        finished if it has reached one of the requested totals. It also does if it was planned to
        be at least as long as requested, and stopped early by itself.
        """
        path = self.folder / "summary.json"
        if not path.exists():
            return None
        planned = yaml_files.read(self.folder / "config.yaml")
        summary = json.loads(path.read_text())
        done = {"iterations": summary["iterations"], "total_steps": summary["env_steps"]}
        asked = self.config.given("iterations", "total_steps").items()
        covered = [max(done[key], planned.get(key) or 0) >= length for key, length in asked]
        reached = any(done[key] >= length for key, length in asked)
        return summary if all(covered) or reached else None


def plan(
    base: Config, grid: Mapping[str, Any], seeds: Any, sweep: Path, beside: Path | None = None
) -> list[Job]:
    """Return a job for each point of `grid` and each of `seeds`, on top of the settings `base`.

    A table that the grid names is sought in the folder `beside`, and then in the working folder.
    """
    grid = {str(key): value if isinstance(value, list) else [value] for key, value in grid.items()}
    for key in list(grid):
        if normal_name(key) == "out":
            raise InputError("out cannot be swept; the sweep names its runs' folders")
        if normal_name(key) == "seed":
            seeds = grid.pop(key)
    seeds = _parse_seeds([base.seed or 0] if seeds is None else seeds)
    count = math.prod(map(len, grid.values()), start=float(len(seeds)))
    limits.check_size("runs in the sweep", count, limits.SWEEP_RUNS, "make the grid smaller")
    if not count:
        raise InputError("the sweep is empty; give each key, and the seeds, at least one value")
    jobs: dict[str, Job] = {}
    for values, seed in itertools.product(itertools.product(*grid.values()), seeds):
        point = dict(zip(grid, values, strict=True))
        config = base.updated(point, beside)
        if is_table_file(config.env) and not Path(config.env or "").exists():
            config = base.updated(point)
        if is_table_file(config.env):
            config = replace(config, env=str(Path(config.env or "").expanduser().resolve()))
        job = Job(sweep.resolve(), point, replace(config, seed=seed, out=None))
        if jobs.setdefault(job.name, job).config != job.config:
            raise InputError(
                f"two points of the grid are both called {job.label}; sweep them apart"
            )
    return list(jobs.values())


def _parse_seeds(seeds: Any) -> list[int]:
    """Expand numbers and inclusive ranges such as "0-4" into a list of seeds."""
    found: list[int] = []
    for entry in seeds if isinstance(seeds, list) else [seeds]:
        if span := re.fullmatch(r"(\d+)-(\d+)", str(entry)):
            first, last = (int(number(end)) for end in span.groups())
            if first > last:
                raise InputError(f"the seeds {entry} run backwards; write {last}-{first}")
            count = len(found) + last - first + 1
            limits.check_size("seeds", count, limits.SWEEP_RUNS, "use fewer")
            found += range(first, last + 1)
        else:
            found.append(whole("each seed", entry, 0))
    return found


def _format_value(value: Any) -> str:
    """Format a grid value so that equal numbers, such as 1e6 and 1000000, give the same text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:g}" if float(f"{value:g}") == value else str(value).removesuffix(".0")
    return str(value)
