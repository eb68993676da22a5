"""A comparison from start to end."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from qrkhs._core import files
from qrkhs._core.errors import InputError, TrainingError, whole
from qrkhs._core.signals import deferred_signals
from qrkhs.experiments.cluster import Workers
from qrkhs.experiments.comparison import folder, report
from qrkhs.experiments.comparison.device_map import chart, checked_levels
from qrkhs.experiments.comparison.measuring import Measured, measure
from qrkhs.experiments.comparison.noisy import NoisyComparison, check_mappable
from qrkhs.experiments.comparison.plan import Plan, Setting, make_plan
from qrkhs.experiments.comparison.run_cache import Journal
from qrkhs.experiments.comparison.runner import Runner, started
from qrkhs.experiments.comparison.transfer import with_real_value
from qrkhs.experiments.comparison.tuning.search import STAGES, Search, Trial
from qrkhs.experiments.comparison.verdict import Comparison, conclude
from qrkhs.experiments.config import Config

_PARTS = ("env", "algo", "policy", "kernel", "estimator", "critic")
_MOST_SEEDS = 10_000


def compare(
    env: Any = None,
    algo: Any = None,
    estimators: str | Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    reach: float | None = None,
    goal: float | None = None,
    out: str | os.PathLike[str] | None = None,
    seeds: int = 40,
    tuning_seeds: int = 40,
    cap: float | None = None,
    grid: Mapping[str, Any] | None = None,
    fix: Mapping[str, float] | None = None,
    episodes: int = 10,
    device_map: bool | Iterable[float] = False,
    workers: int | None = None,
    threads: int = 1,
    backend: str = "joblib",
    address: str | None = None,
    progress: bool = False,
    **settings: Any,
) -> Comparison:
    """How many queries it takes to solve a task with each estimator, at its best settings.

    The figure is the least total of queries at which at least 90% of the seeds stand at the goal.
    Critics and pilots count. Each estimator's budget and learning rate, and REINFORCE's baseline,
    are tuned by the same search, on other seeds than those reported.

    Args:
        env: the task: a name, or whatever `make_env` takes.
        algo: the algorithm: a name or a subclass of `Trainer`.
        estimators: names, classes or instances, or a mapping from labels to those. By default mc,
            qbounded and qadaptive; for the numerical algorithm, central-difference and qgradient.
        reach: the goal, as a share of the way from the first value to the optimum (0.9).
        goal: instead, the goal's value. A task without a table needs it.
        out: a folder for the tables, the figure and the record of the runs. The same call again
            resumes from it. None writes nothing.
        seeds: how many seeds are reported. They count up from the setting `seed`.
        tuning_seeds: how many seeds the last stage of the tuning uses.
        cap: the most queries of one run. By default 1e12, or 1e9 steps that are really played.
        grid: further settings to tune, such as {"algo_options.rollouts": [10, 100, 1000]}.
        fix: a budget or a learning rate that one estimator keeps, such as {"mc.queries": 1e6}.
        episodes: on a task without a table, the free greedy episodes that measure each value.
        device_map: also repeat the quantum side at these levels of `noise`, or with True at a
            range that ends where the gain is gone.
        workers: runs at a time; by default cores / threads. With 1 they are made in this process.
        threads: for each run.
        backend: "joblib", or "ray" with the `address` of a running cluster.
        address: as HOST:PORT, or "auto".
        progress: show a progress bar.
        settings: any other setting of `train`, such as `env_options={"length": 20}`. Giving
            `queries`, `epsilon` or `lr` fixes it. `iterations` is the most of one run (300).
            `estimator_options` go to those estimators that have them.

    Returns:
        Each estimator's total with its interval and setting, and the verdict.

    >>> found = compare("faint", "reinforce", ["mc"], env_options={"gap": 0.5}, queries=100,
    ...                 lr=3, seeds=10, tuning_seeds=2, workers=1)
    >>> found.estimators["mc"].queries
    100
    """
    seeds = whole("seeds", seeds, 2, _MOST_SEEDS)
    tuning_seeds = whole("tuning_seeds", tuning_seeds, 1, _MOST_SEEDS)
    levels = checked_levels(device_map)
    where = Workers.chosen(workers, threads, backend, address)
    config = _config({"env": env, "algo": algo} | settings)
    path = None if out is None else Path(out).expanduser()
    if estimators is not None and config.estimator is not None:
        raise InputError("give either estimators or estimator, and not both")
    if path:
        folder.check_usable(path)
    plan = make_plan(config, estimators, reach, goal, episodes, cap, grid or {}, fix or {})
    if levels:
        check_mappable(plan)
    run = functools.partial(_results, where, seeds, tuning_seeds, progress)
    with files.locked(path) if path else contextlib.nullcontext():
        journal = Journal(path)
        if path:
            own = {
                "estimators": {name: e.config.estimator for name, e in plan.entrants.items()},
                "reach": plan.goal.reach,
                "goal": plan.goal.value,
                "seeds": seeds,
                "tuning_seeds": tuning_seeds,
                "cap": cap and plan.cap,
                "grid": grid or None,
                "fix": fix or None,
                "episodes": episodes,
                "device_map": levels or None,
            }
            written = replace(config, estimator=None).given() | own
            folder.check_settings(path, written)
            folder.check_replay(path, plan, journal, where.threads)
            folder.write_settings(path, written)
        results = run(plan, journal)
        comparison = conclude(results, plan.goal.optimum, plan.iterations)
        if fix:
            given = ", ".join(f"{key} = {value}" for key, value in fix.items())
            comparison.notes.append(f"Not all had the same tuning, since this was fixed: {given}.")
        comparison = with_real_value(comparison, plan, where.threads)
        if levels:
            noisy = NoisyComparison(plan, results, run, path, where.threads)
            comparison = replace(comparison, device_map=chart(results, levels, noisy.at))
        if path:
            report.write_report(comparison, plan, path)
    return comparison


def _config(settings: dict[str, Any]) -> Config:
    """Names are checked as a file's are. Classes and built parts go in as they are."""
    settings = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in settings.items()}
    built = {k: v for k, v in settings.items() if k in _PARTS and not isinstance(v, str)}
    return replace(Config().updated({k: v for k, v in settings.items() if k not in built}), **built)


def _results(
    where: Workers,
    seeds: int,
    tuning_seeds: int,
    progress: bool,
    plan: Plan,
    journal: Journal,
    starts: Mapping[str, Setting] | None = None,
    lent: Sequence[Trial] = (),
) -> dict[str, Measured]:
    """Of all entrants, or of those with `starts`. Each also tries the winners that are `lent`."""
    begins = starts or dict.fromkeys(plan.entrants)
    bar = tqdm(
        total=len(begins) * (STAGES + 1),
        bar_format="{l_bar}{bar}| stage {n_fmt}/{total_fmt} [{elapsed}{postfix}]",
        mininterval=0.2 if sys.stderr.isatty() else 10,
        miniters=0,
        disable=not progress,
        leave=False,
    )

    def advance(stages: int = 0) -> None:
        with tqdm.get_lock():
            bar.set_postfix_str(f"{len(journal.traces):,} runs", refresh=False)
            bar.update(stages)

    def tuned(search: Search) -> Trial:
        best = search.best(lambda: advance(1))
        # In a device map that is a result: the computer is too poor.
        if not starts and all(trial.failure and not trial.progress for trial in search.trials):
            reason = search.trials[0].failure
            raise TrainingError(f"every run of {best.setting.name} failed; {reason}")
        return best

    def result(name: str) -> Measured:
        others = [*(trial for other, trial in winners.items() if other != name), *lent]
        found = measure(runner, searches[name], searches[name].borrow(winners[name], others), seeds)
        advance(1)
        return found

    with bar, deferred_signals() as signals, started(plan, where) as submit:
        runner = Runner(plan, journal, submit, where.threads, signals, advance)
        searches = {n: Search(runner, n, tuning_seeds, start) for n, start in begins.items()}
        winners = dict(zip(searches, runner.each(tuned, searches.values()), strict=True))
        return dict(zip(searches, runner.each(result, searches), strict=True))
