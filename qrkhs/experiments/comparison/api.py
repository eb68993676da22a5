"""The function `compare`, which plans, tunes, measures and reports a comparison."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qrkhs._core import files
from qrkhs._core.errors import InputError, Interrupted, whole, within
from qrkhs.experiments.cluster import Workers
from qrkhs.experiments.comparison import folder, report, session
from qrkhs.experiments.comparison.contest import Results
from qrkhs.experiments.comparison.device_map.gains import check_mappable, checked_levels, map_gains
from qrkhs.experiments.comparison.labels import estimators_by_label, rivals_by_label
from qrkhs.experiments.comparison.legacy import is_legacy, stored_winners
from qrkhs.experiments.comparison.machine import along, no_figure, on_machine
from qrkhs.experiments.comparison.plan import MAX_SEEDS, Plan
from qrkhs.experiments.comparison.planning import make_plan
from qrkhs.experiments.comparison.question import (
    Question,
    check_set_once,
    checked_vary,
    checked_versus,
    text_of,
    with_settings,
)
from qrkhs.experiments.comparison.result import Comparison, conclude
from qrkhs.experiments.comparison.series import Series, Step
from qrkhs.experiments.comparison.session import Session
from qrkhs.experiments.comparison.transfer import with_real_value
from qrkhs.experiments.comparison.variation import Variation, plan_at
from qrkhs.experiments.config import Config
from qrkhs.experiments.fault_tolerant.machine import Machine


class _Default(int):
    """A default that can be told from the same number given by the caller."""


_AUTOMATIC = _Default(40)


def compare(
    env: Any = None,
    algo: Any = None,
    estimators: str | Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    reach: float | None = None,
    goal: float | None = None,
    out: str | os.PathLike[str] | None = None,
    seeds: int = _AUTOMATIC,
    tuning_seeds: int = _AUTOMATIC,
    cap: float | None = None,
    grid: Mapping[str, Any] | None = None,
    fix: Mapping[str, float] | None = None,
    episodes: int = 10,
    device_map: bool | Iterable[float] = False,
    versus: Mapping[str, Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    rivals: str | Iterable[Any] | Mapping[str, Any] | None = None,
    machine_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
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
    pilot samples. The same search tunes every estimator's budget and learning rate, a critic's
    rollouts, and options such as REINFORCE's baseline, on seeds that are not among those reported.

    Args:
        env: the task, as a name or anything else that `make_env` accepts.
        algo: the algorithm, as a name or a subclass of `Trainer`. The default is reinforce, or
            cqrac if a setting needs a critic.
        estimators: names, classes or instances, or a mapping from labels to those. The default is
            mc, qbounded and qadaptive, or for the numerical algorithm central-difference and
            qgradient.
        reach: the goal, as a fraction of the way from the untrained policy's value to the optimum.
            The default is 0.9. If a constant action that is not nearly optimal meets that, the
            default is 0.9 of the way from that action's value.
        goal: the goal as an absolute value, instead of `reach`. It is required unless the task is
            a finite MDP.
        out: a folder for the tables, the plot and the cache of runs. Repeating the call resumes
            from it. With None, nothing is written.
        seeds: the number of reported seeds. If it is left out, it is 40 for most tasks, 80
            where runs are cheap (320 if they are also noisy), and 20 or 10 where they are slow.
            Each value of the setting `seed` has seeds of its own.
        tuning_seeds: the number of seeds in the last stage of the tuning. If it is left out, it is
            chosen likewise, and the tuning has a limit on its work.
        cap: the limit on one run's queries. By default it is 1e12, and a run may also sample at
            most 1e9 environment steps.
        grid: further settings to tune, such as {"algo_options.rollouts": [10, 100, 1000]}.
        fix: budgets or learning rates to fix for single estimators, such as {"mc.queries": 1e6}.
            With `versus`, a key may begin with an estimator, a value, or the name of a row.
        episodes: the number of greedy episodes that estimate each value, unless the task is a
            finite MDP. They are not charged as queries.
        device_map: noise levels at which to repeat the quantum estimators. With True, the levels
            are chosen automatically, up to where the quantum gain vanishes.
        versus: one setting and its values, such as {"algo": ["reinforce", "cqrnac"]}. Each value
            gets rows of its own, and the verdict names the best.
        vary: one setting and its values, such as {"env_options.length": [8, 12, 16]}. The
            comparison is repeated at each, and the result has a `series`.
        rivals: the classical learners to run beside the estimators, as names or subclasses of
            `Trainer`, or "none". The default is model-based, on a finite MDP, and random-search.
            They share the task, the policy class and the goal, and are tuned by the same search.
        machine_options: the assumptions behind `fault_tolerant` to change, as `resource_report`
            lists them. They affect no run, so a folder's runs serve for any.
        time_limit: stop after this many seconds, with a result that is marked as `rough`. Ctrl-C
            likewise writes what is known to `out`, and then raises KeyboardInterrupt.
        workers: the number of parallel runs, by default cores / threads. With 1, the runs are made
            in this process.
        threads: the number of threads for each run.
        backend: "joblib" for this machine, or "ray" for a running Ray cluster.
        address: the Ray cluster's address, as HOST:PORT or "auto".
        progress: if True, show a progress line, and print a rough table after a few seconds.
        settings: any other setting of `train`, such as `env_options={"length": 20}`. If `queries`,
            `epsilon` or `lr` is given, it is not tuned. `iterations` limits the length of a run
            (default 300). Each of the `estimator_options` goes to the estimators that have it.

    Returns:
        Each entrant's queries to target, with its interval and tuned setting, and the verdicts.

    Examples:
        >>> result = compare("faint", "reinforce", ["mc"], env_options={"gap": 0.5}, queries=100,
        ...                  lr=3, seeds=10, tuning_seeds=2, rivals="none", workers=1)
        >>> result.estimators["mc"].queries
        100
    """
    config = with_settings(Config(), {"env": env, "algo": algo} | settings)
    if estimators is not None and config.estimator is not None:
        raise InputError("give either estimators or estimator, and not both")
    path = None if out is None else Path(out).expanduser()
    if path:
        folder.check_usable(path)
    legacy = is_legacy(path)
    question = Question(
        config,
        None if estimators is None else estimators_by_label(estimators),
        reach,
        goal,
        episodes,
        cap,
        grid or {},
        fix or {},
        checked_versus(versus),
        _seed_count("seeds", seeds, 2, legacy),
        _seed_count("tuning_seeds", tuning_seeds, 1, legacy),
        legacy,
        None if rivals is None else rivals_by_label(rivals),
        Machine.of(machine_options),
    )
    levels, varied = checked_levels(device_map), checked_vary(vary, config)
    check_set_once(question, varied)
    if levels and varied:
        raise InputError("device_map varies the noise; give either device_map or vary")
    if time_limit is not None:
        time_limit = within("time_limit", time_limit, "(0, inf]")
    where = Workers.chosen(workers, threads, backend, address)
    plans = [plan_at(question, key, value) for key in varied for value in varied[key]]
    plan = plans[0] if plans else make_plan(question)
    if levels:
        check_mappable(plan)

    with files.locked(path) if path else contextlib.nullcontext():
        if path:
            stored = _stored_settings(question, plan, levels, varied)
            stored["machine_options"] = machine_options or None
            folder.open_folder(path, stored, plan, where.threads)
        with session.opened(where, time_limit, progress, _print_rough) as running:
            if varied:
                comparison, plan = _along(question, varied, running, path)
            else:
                comparison = _at_one_setting(question, plan, levels, running, path)
            comparison = replace(comparison, rough=running.stopped)
            if path:
                _write_report(comparison, plan, path)
    if running.signals:
        if progress:
            report.print_report(comparison)
        raise Interrupted("the comparison was stopped", running.signals[0])
    return comparison


def _at_one_setting(
    question: Question, plan: Plan, levels: list[float] | bool, running: Session, path: Path | None
) -> Comparison:
    """Run the comparison of `plan`, and then its device map if there are `levels` of noise."""
    results = running.run(plan, path, dict.fromkeys(plan.estimators))
    comparison = _concluded(question, results, plan, running)
    if levels and not running.stopped:
        noisy = Variation(question, "noise", running, path, _write)
        comparison = replace(comparison, device_map=map_gains(comparison.estimators, levels, noisy))
    if levels and running.stopped:
        comparison.notes.append("The device map has not ended, so it lacks some levels of noise.")
    return comparison


def _along(
    question: Question, varied: dict[str, list[Any]], running: Session, path: Path | None
) -> tuple[Comparison, Plan]:
    """Run the comparison at each value. Return the last, with the series and all the notes."""
    ((key, values),) = varied.items()
    variation, steps = Variation(question, key, running, path, _write), list[Step]()
    notes: dict[str, list[str]] = {}  # the values to which each note applies
    costs = []
    for value in values:
        step, plan = variation.at(value, steps[-1].entrants if steps else {})
        steps.append(step)
        comparison = _concluded(question, step.entrants, plan, running)
        costs.append(comparison.fault_tolerant)
        for note in comparison.notes:
            notes.setdefault(note, []).append(text_of(value))
        if running.stopped:
            break
    series = Series(key, steps)
    placed = [f"At {series.name} = {', '.join(at)}: {note}" for note, at in notes.items()]
    cost = along(series, costs)
    return replace(comparison, series=series, notes=placed, fault_tolerant=cost), plan


def _concluded(question: Question, results: Results, plan: Plan, running: Session) -> Comparison:
    unfinished = no_figure("the comparison has not finished", question.machine)
    comparison = replace(conclude(results, plan), fault_tolerant=unfinished)
    if question.fix:
        given = ", ".join(f"{key} = {value}" for key, value in question.fix.items())
        comparison.notes.append(f"The tuning was unequal, because this was fixed: {given}.")
    with running.until_stopped():
        cost = on_machine(results, plan, question.machine, running.threads, running.check_stop)
        comparison = replace(comparison, fault_tolerant=cost)
        return with_real_value(comparison, plan, running.threads, running.check_stop)
    return comparison  # it was stopped before the real value was known


def _seed_count(name: str, given: int, least: int, legacy: bool) -> int | None:
    """Return a checked number of seeds, or None if the caller left it open."""
    is_open = isinstance(given, _Default) and not legacy
    return None if is_open else int(whole(name, given, least, MAX_SEEDS))


def _stored_settings(
    question: Question, plan: Plan, levels: list[float] | bool, varied: dict[str, list[Any]]
) -> dict[str, Any]:
    """Return the settings for compare.yaml. Those that the caller left open stay open."""
    estimators = question.estimators
    if estimators is None and not question.versus and not varied:  # or the default may differ
        estimators = {
            name: each.config.estimator for name, each in plan.estimators.items() if not each.rival
        }
    config = question.config if estimators is None else replace(question.config, estimator=None)
    reach = plan.goal.reach if question.legacy else question.reach
    return config.given() | {
        "estimators": estimators,
        "rivals": "none" if question.rivals == {} else question.rivals,
        "reach": reach,
        "goal": question.goal,
        "seeds": question.seeds,
        "tuning_seeds": question.tuning_seeds,
        "cap": question.cap and plan.cap,
        "grid": question.grid or None,
        "fix": question.fix or None,
        "versus": question.versus or None,
        "episodes": question.episodes,
        "device_map": levels or None,
        "vary": varied or None,
    }


def _write(results: Results, plan: Plan, path: Path) -> None:
    _write_report(conclude(results, plan), plan, path)


def _write_report(comparison: Comparison, plan: Plan, path: Path) -> None:
    """Write the report, unless it is rough and would replace the tuning that 0.2.0 finished."""
    if not (comparison.rough and stored_winners(plan, path)):
        report.write_report(comparison, plan, path)


def _print_rough(results: Results, plan: Plan) -> None:
    report.print_rough(conclude(results, plan))
