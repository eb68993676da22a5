"""The function `compare`, which plans, tunes, measures and reports a comparison."""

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
from qrkhs.experiments.comparison.device_map.gains import checked_levels, map_gains
from qrkhs.experiments.comparison.device_map.noisy import NoisyComparison, check_mappable
from qrkhs.experiments.comparison.measuring import Measured, measure
from qrkhs.experiments.comparison.plan import Plan, Setting, make_plan
from qrkhs.experiments.comparison.result import Comparison, conclude
from qrkhs.experiments.comparison.run_cache import RunCache
from qrkhs.experiments.comparison.runner import Runner, start_workers
from qrkhs.experiments.comparison.transfer import with_real_value
from qrkhs.experiments.comparison.tuning.racing import Trial
from qrkhs.experiments.comparison.tuning.search import STAGES, Search
from qrkhs.experiments.config import Config

_PARTS = ("env", "algo", "policy", "kernel", "estimator", "critic")
_MAX_SEEDS = 10_000  # a larger number is probably a typing error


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
    """Measure how many queries each estimator needs to solve a task, at its best settings.

    The measure is the queries to target: the smallest total of oracle queries at which at least
    90% of the seeds are at the goal. The total includes the critic's rollouts and an estimator's
    pilot samples. The same search tunes every estimator's budget and learning rate, and options
    such as REINFORCE's baseline, on seeds that are not among those reported.

    Args:
        env: the task, as a name or anything else that `make_env` accepts.
        algo: the algorithm, as a name or a subclass of `Trainer`.
        estimators: names, classes or instances, or a mapping from labels to those. The default is
            mc, qbounded and qadaptive, or for the numerical algorithm central-difference and
            qgradient.
        reach: the goal, as a fraction of the way from the untrained policy's value to the optimum.
            The default is 0.9.
        goal: the goal as an absolute value, instead of `reach`. It is required unless the task is
            a finite MDP.
        out: a folder for the tables, the plot and the cache of runs. Repeating the call resumes
            from it. With None, nothing is written.
        seeds: the number of reported seeds. They count up from the setting `seed`.
        tuning_seeds: the number of seeds in the last stage of the tuning.
        cap: the limit on one run's queries. By default it is 1e12, and a run may also sample at
            most 1e9 environment steps.
        grid: further settings to tune, such as {"algo_options.rollouts": [10, 100, 1000]}.
        fix: budgets or learning rates to fix for single estimators, such as {"mc.queries": 1e6}.
        episodes: the number of greedy episodes that estimate each value, unless the task is a
            finite MDP. They are not charged as queries.
        device_map: noise levels at which to repeat the quantum estimators. With True, the levels
            are chosen automatically, up to where the quantum gain vanishes.
        workers: the number of parallel runs, by default cores / threads. With 1, the runs are made
            in this process.
        threads: the number of threads for each run.
        backend: "joblib" for this machine, or "ray" for a running Ray cluster.
        address: the Ray cluster's address, as HOST:PORT or "auto".
        progress: if True, show a progress bar.
        settings: any other setting of `train`, such as `env_options={"length": 20}`. If `queries`,
            `epsilon` or `lr` is given, it is not tuned. `iterations` limits the length of a run
            (default 300). Each of the `estimator_options` goes to the estimators that have it.

    Returns:
        Each estimator's queries to target, with its interval and tuned setting, and the verdict.

    Example:
        >>> result = compare("faint", "reinforce", ["mc"], env_options={"gap": 0.5}, queries=100,
        ...                  lr=3, seeds=10, tuning_seeds=2, workers=1)
        >>> result.estimators["mc"].queries
        100
    """
    seeds = whole("seeds", seeds, 2, _MAX_SEEDS)
    tuning_seeds = whole("tuning_seeds", tuning_seeds, 1, _MAX_SEEDS)
    levels = checked_levels(device_map)
    where = Workers.chosen(workers, threads, backend, address)
    config = _make_config({"env": env, "algo": algo} | settings)
    path = None if out is None else Path(out).expanduser()
    if estimators is not None and config.estimator is not None:
        raise InputError("give either estimators or estimator, and not both")
    if path:
        folder.check_usable(path)
    plan = make_plan(config, estimators, reach, goal, episodes, cap, grid or {}, fix or {})
    if levels:
        check_mappable(plan)
    run = functools.partial(_tune_and_measure, where, seeds, tuning_seeds, progress)
    with files.locked(path) if path else contextlib.nullcontext():
        cache = RunCache(path)
        if path:
            written = replace(config, estimator=None).given() | {
                "estimators": {name: e.config.estimator for name, e in plan.estimators.items()},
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
            folder.check_settings(path, written)
            folder.check_replay(path, plan, cache, where.threads)
            folder.write_settings(path, written)
        results = run(plan, cache)
        comparison = conclude(results, plan.goal.optimum, plan.iterations)
        if fix:
            given = ", ".join(f"{key} = {value}" for key, value in fix.items())
            comparison.notes.append(f"The tuning was unequal, because this was fixed: {given}.")
        comparison = with_real_value(comparison, plan, where.threads)
        if levels:
            noisy = NoisyComparison(plan, results, run, _write_level, path, where.threads)
            comparison = replace(comparison, device_map=map_gains(results, levels, noisy.at))
        if path:
            report.write_report(comparison, plan, path)
    return comparison


def _make_config(settings: dict[str, Any]) -> Config:
    """Return the `Config` of `settings`. Classes and built parts bypass its type checks."""
    settings = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in settings.items()}
    built = {k: v for k, v in settings.items() if k in _PARTS and not isinstance(v, str)}
    return replace(Config().updated({k: v for k, v in settings.items() if k not in built}), **built)


def _write_level(results: dict[str, Measured], plan: Plan, path: Path) -> None:
    """Write the report on one noise level of a device map."""
    report.write_report(conclude(results, plan.goal.optimum, plan.iterations), plan, path)


def _tune_and_measure(
    where: Workers,
    seeds: int,
    tuning_seeds: int,
    progress: bool,
    plan: Plan,
    cache: RunCache,
    starts: Mapping[str, Setting] | None = None,
    other_winners: Sequence[Trial] = (),
) -> dict[str, Measured]:
    """Tune each estimator, let it try the others' winning settings, and measure its best.

    A device map passes `starts`, the estimators to tune and the setting at which each search
    begins, and `other_winners`, the winning trials of estimators that are not tuned again.
    """
    names = starts or dict.fromkeys(plan.estimators)
    bar = tqdm(
        total=len(names) * (STAGES + 1),
        bar_format="{l_bar}{bar}| stage {n_fmt}/{total_fmt} [{elapsed}{postfix}]",
        mininterval=0.2 if sys.stderr.isatty() else 10,
        miniters=0,
        disable=not progress,
        leave=False,
    )

    def advance(stages: int = 0) -> None:
        with tqdm.get_lock():
            bar.set_postfix_str(f"{len(cache.traces):,} runs", refresh=False)
            bar.update(stages)

    def tune(search: Search) -> Trial:
        best = search.run(lambda: advance(1))
        # In a device map, this is not an error: it shows that the noise is too high.
        if not starts and all(trial.failure and not trial.progress for trial in search.trials):
            reason = search.trials[0].failure
            raise TrainingError(f"every run of {best.setting.name} failed; {reason}")
        return best

    def finish(name: str) -> Measured:
        others = [trial for other, trial in winners.items() if other != name]
        best = searches[name].try_other_winners(winners[name], [*others, *other_winners])
        measured = measure(runner, searches[name], best, seeds)
        advance(1)
        return measured

    with bar, deferred_signals() as signals, start_workers(plan, where) as submit:
        runner = Runner(plan, cache, submit, where.threads, signals, advance)
        searches = {n: Search(runner, n, tuning_seeds, start) for n, start in names.items()}
        winners = dict(zip(searches, runner.map(tune, searches.values()), strict=True))
        return dict(zip(searches, runner.map(finish, searches), strict=True))
