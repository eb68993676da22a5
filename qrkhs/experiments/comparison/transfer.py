"""What a comparison on a task's grid is worth in the real task."""

import statistics
from dataclasses import replace

from qrkhs._core.sampling import seeded
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.runs import idle_trainer, using_threads
from qrkhs.experiments.comparison.verdict import Comparison
from qrkhs.experiments.config import Config
from qrkhs.trainers import Callback, Trainer

_SEEDS = 10  # a comparison keeps no policies, so these runs are made again


def with_real_value(comparison: Comparison, plan: Plan, threads: int) -> Comparison:
    """The `comparison`, with the real value of its best estimator's policies if it is on a grid."""
    name = comparison.verdict.best
    if name is None or not isinstance(plan.entrants[name].config.env, GriddedMDP):
        return comparison
    found = comparison.estimators[name]
    variant = [v.options for v in plan.entrants[name].variants].index(found.options)
    setting, values = Setting(name, variant, found.budget, found.lr), []
    for seed, trace in enumerate(found.traces[:_SEEDS], plan.seed):
        # A run that failed counts as it stood before.
        last = min(
            trace.iteration_at(found.queries or 0), len(trace.values) - 1 - bool(trace.failure)
        )
        with using_threads(threads):
            values.append(_real_value(plan.config(setting, seed), last))
    middle = statistics.median(values)
    note = (
        f"The goal is a value on the grid. In the real task, {name}'s policies at its total earn "
        f"{middle:.4g}: the median of {len(values)} seeds, from {min(values):.4g} to "
        f"{max(values):.4g}, each over 100 greedy episodes."
    )
    return replace(comparison, real_value=middle, notes=[*comparison.notes, note])


def _real_value(config: Config, iterations: int) -> float:
    """That of the run of `config` after so many `iterations` of its full length."""

    class Halt(Callback):
        def on_iteration_end(self, trainer: Trainer) -> None:
            trainer.should_stop |= trainer.iteration >= iterations

    trainer = idle_trainer(config)
    trainer.callbacks.append(Halt())
    if iterations:
        trainer.fit(config.iterations, **config.given("total_steps"))
    found = trainer._task_.real_worth(trainer.policy, seeded("evaluation", trainer.seed))
    assert found is not None
    return found.value
