"""The value in the real task of policies that a comparison trained on its discretisation."""

import statistics
from collections.abc import Callable
from dataclasses import replace

from qrkhs._core.sampling import seeded
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.result import Comparison
from qrkhs.experiments.comparison.runs import using_threads
from qrkhs.experiments.comparison.starts import fresh_trainer
from qrkhs.experiments.config import Config
from qrkhs.trainers import Callback, Trainer

_SEEDS = 10  # few, because a comparison keeps no policies and must train these again


def with_real_value(
    comparison: Comparison, plan: Plan, threads: int, check_stop: Callable[[], None]
) -> Comparison:
    """Add the real-task value of the best estimator's policies to `comparison`.

    If the task is not discretised, or no estimator reached the goal, return it unchanged.
    `check_stop` is called often, and may raise to abandon the work.
    """
    name = comparison.verdict.best
    if name is None or not isinstance(plan.estimators[name].config.env, GriddedMDP):
        return comparison
    result = comparison.estimators[name]
    setting, values = plan.setting(name, result.options, result.budget, result.lr), []
    for seed, trace in enumerate(result.traces[:_SEEDS], result.first_seed):
        last_valid = len(trace.values) - (2 if trace.failure else 1)  # before any failure
        last = min(trace.iteration_at(result.queries or 0), last_valid)
        check_stop()
        with using_threads(threads):
            values.append(_real_value(plan.config(setting, seed), last, check_stop))
    median = statistics.median(values)
    note = (
        f"The goal is a value on the grid. In the real task, the policies that {name} had at its "
        f"queries to target return {median:.4g}. This is the median of {len(values)} seeds, which "
        f"range from {min(values):.4g} to {max(values):.4g}, each over 100 greedy episodes."
    )
    return replace(comparison, real_value=median, notes=[*comparison.notes, note])


def _real_value(config: Config, iterations: int, check_stop: Callable[[], None]) -> float:
    """Repeat the first `iterations` of the run of `config`, and evaluate it in the real task.

    The run keeps its full planned length, because schedules depend on that.
    """

    class StopEarly(Callback):
        def on_iteration_end(self, trainer: Trainer) -> None:
            trainer.should_stop |= trainer.iteration >= iterations
            check_stop()

    trainer = fresh_trainer(config)
    trainer.callbacks.append(StopEarly())
    if iterations:
        trainer.fit(config.iterations, **config.given("total_steps"))
    evaluation = trainer._task_.real_worth(trainer.policy, seeded("evaluation", trainer.seed))
    assert evaluation is not None
    return evaluation.value
