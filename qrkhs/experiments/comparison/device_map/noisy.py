"""The repetition of a comparison's quantum estimators at one level of noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from qrkhs._core.errors import InputError
from qrkhs.experiments.comparison import folder
from qrkhs.experiments.comparison.device_map.gains import Results
from qrkhs.experiments.comparison.measuring import Measured, tuned_setting
from qrkhs.experiments.comparison.plan import EstimatorPlan, Plan, Setting, min_budget
from qrkhs.experiments.comparison.run_cache import RunCache
from qrkhs.experiments.comparison.runs import fresh_trainer
from qrkhs.experiments.comparison.tuning.racing import Trial

# A noisy run is capped at 100 times the classical queries to target, but at no less than 1e5.
_CAP_FACTOR, _MIN_CAP = 100, 10**5


def check_mappable(plan: Plan) -> None:
    """Raise an InputError unless `plan` has classical and quantum estimators, all without noise."""
    if len({estimator.classical for estimator in plan.estimators.values()}) < 2:
        raise InputError("device_map needs a classical and a quantum estimator, as in mc,qadaptive")
    for estimator in plan.estimators.values():
        if fresh_trainer(estimator.config).estimator._hardware.noise:
            raise InputError("device_map sets the noise itself; leave noise out")


@dataclass(frozen=True)
class NoisyComparison:
    """A finished comparison that can be repeated with noise.

    Attributes:
        plan, noiseless: the plan and the results of the comparison without noise.
        run: tunes and measures. It takes a plan, a run cache, the setting at which each search
            starts, and the winners of other searches, which each search also tries.
        write: writes the report on some results and their plan to a folder.
        path: the comparison's folder, in which each level gets a subfolder.
        threads: the number of threads for a run in this process.
    """

    plan: Plan
    noiseless: Results
    run: Callable[[Plan, RunCache, dict[str, Setting], list[Trial]], Results]
    write: Callable[[Results, Plan, Path], None]
    path: Path | None
    threads: int

    def at(self, noise: float, below: Results) -> tuple[Results, dict[str, str]]:
        """Tune and measure at `noise`, starting from the settings of the results one level `below`.

        Returns:
            The new results, and the reason for each estimator that could not run.
        """
        classical = {name: result for name, result in self.noiseless.items() if result.classical}
        rival = min(result.queries or math.inf for result in classical.values())
        cap = int(min(self.plan.cap, max(_MIN_CAP, _CAP_FACTOR * rival)))
        estimators, refused = {name: self.plan.estimators[name] for name in classical}, {}
        for name, result in below.items():
            try:
                if (result.queries or 0) > cap:
                    raise InputError(
                        f"it already took over {_CAP_FACTOR} times the classical total"
                    )
                estimators[name] = _with_noise(self.plan.estimators[name], noise, cap)
            except InputError as error:
                refused[name] = str(error)
        plan = replace(self.plan, estimators=estimators, cap=cap)
        starts = {n: tuned_setting(plan, n, below[n]) for n in below if n not in refused}
        if not starts:
            return {}, refused
        # A quantum estimator that falls back on sampling does best at the classical setting.
        winners = [_winning_trial(plan, name, result) for name, result in classical.items()]
        subfolder = self.path and self.path / f"noise-{noise}"
        cache = RunCache(subfolder)
        if subfolder:
            subfolder.mkdir(exist_ok=True)
            folder.check_replay(subfolder, plan, cache, self.threads)
        results = self.run(plan, cache, starts, winners)
        if subfolder:
            self.write(classical | results, plan, subfolder)
        return results, refused


def _with_noise(estimator: EstimatorPlan, noise: float, cap: int) -> EstimatorPlan:
    """Return `estimator` with `noise`, keeping the variants that can still run within `cap`.

    Raise an InputError if there are none.
    """
    config, variants, refusals = replace(estimator.config, noise=noise), [], []
    for variant in estimator.variants:
        try:
            trainer = fresh_trainer(config.updated(variant.options))
            least = min_budget(trainer.estimator, trainer.policy, trainer.delta)
            if least > (config.queries or cap):
                raise InputError(f"one estimate takes at least {least:,} queries")
            variants.append(replace(variant, min_budget=least))
        except InputError as error:
            refusals.append(error)
    if not variants:
        raise refusals[0]
    return replace(estimator, config=config, variants=variants)


def _winning_trial(plan: Plan, name: str, result: Measured) -> Trial:
    """Return the tuning's trial of the setting of `result` that ran on the most seeds."""
    setting = tuned_setting(plan, name, result)
    return max((t for t in result.trials if t.setting == setting), key=lambda trial: trial.seeds)
