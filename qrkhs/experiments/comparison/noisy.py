"""Repeating a comparison's quantum side at one level of noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from qrkhs._core.errors import InputError
from qrkhs.experiments.comparison import folder, report
from qrkhs.experiments.comparison.device_map import Results
from qrkhs.experiments.comparison.measuring import Measured
from qrkhs.experiments.comparison.plan import Entrant, Plan, Setting, least_budget
from qrkhs.experiments.comparison.run_cache import Journal
from qrkhs.experiments.comparison.runs import idle_trainer
from qrkhs.experiments.comparison.tuning.search import Trial
from qrkhs.experiments.comparison.verdict import conclude

# A run is left at this many times the classical total, but not before the least cap.
_HOPELESS, _LEAST_CAP = 100, 10**5


def check_mappable(plan: Plan) -> None:
    """Refuse a `plan` that has no gain to follow, or a noise of its own."""
    if len({entrant.classical for entrant in plan.entrants.values()}) < 2:
        raise InputError("device_map needs a classical and a quantum estimator, as in mc,qadaptive")
    for entrant in plan.entrants.values():
        if idle_trainer(entrant.config).estimator._hardware.noise:
            raise InputError("device_map sets the noise itself; leave noise out")


@dataclass(frozen=True)
class NoisyComparison:
    """The comparison of `plan` again, whose results on a `perfect` computer are known.

    Attributes:
        run: tunes and measures. It takes a plan, a journal, where each search starts, and the
            winners of other searches to try.
        path: the comparison's folder, in which each level gets one of its own.
    """

    plan: Plan
    perfect: Results
    run: Callable[[Plan, Journal, dict[str, Setting], list[Trial]], Results]
    path: Path | None
    threads: int

    def at(self, noise: float, below: Results) -> tuple[Results, dict[str, str]]:
        """The results at `noise`, each tuned on from that `below`; and why any could not run."""
        classical = {name: found for name, found in self.perfect.items() if found.classical}
        rival = min(found.queries or math.inf for found in classical.values())
        cap = int(min(self.plan.cap, max(_LEAST_CAP, _HOPELESS * rival)))
        entrants, refused = {name: self.plan.entrants[name] for name in classical}, {}
        for name, found in below.items():
            try:
                if (found.queries or 0) > cap:
                    raise InputError(f"it took over {_HOPELESS} times the classical total before")
                entrants[name] = _with_noise(self.plan.entrants[name], noise, cap)
            except InputError as error:
                refused[name] = str(error)
        plan = replace(self.plan, entrants=entrants, cap=cap)
        starts = {n: _setting(plan, n, found) for n, found in below.items() if n not in refused}
        if not starts:
            return {}, refused
        # An estimator that falls back on sampling is best served by the sampler's setting.
        winners = [_winner(plan, name, found) for name, found in classical.items()]
        own = self.path and self.path / f"noise-{noise}"
        journal = Journal(own)
        if own:
            own.mkdir(exist_ok=True)
            folder.check_replay(own, plan, journal, self.threads)
        results = self.run(plan, journal, starts, winners)
        if own:
            comparison = conclude(classical | results, plan.goal.optimum, plan.iterations)
            report.write_report(comparison, plan, own)
        return results, refused


def _with_noise(entrant: Entrant, noise: float, cap: int) -> Entrant:
    """`entrant` with those of its variants that can run at that `noise`; refused if none can."""
    config, variants, refusals = replace(entrant.config, noise=noise), [], []
    for variant in entrant.variants:
        try:
            least = least_budget(idle_trainer(config.updated(variant.options)))
            if least > (config.queries or cap):
                raise InputError(f"one estimate takes at least {least:,} queries")
            variants.append(replace(variant, least=least))
        except InputError as error:
            refusals.append(error)
    if not variants:
        raise refusals[0]
    return replace(entrant, config=config, variants=variants)


def _setting(plan: Plan, name: str, found: Measured) -> Setting:
    options = [variant.options for variant in plan.entrants[name].variants]
    variant = options.index(found.options) if found.options in options else 0
    return Setting(name, variant, found.budget, found.lr)


def _winner(plan: Plan, name: str, found: Measured) -> Trial:
    setting = _setting(plan, name, found)
    return max((t for t in found.trials if t.setting == setting), key=lambda trial: trial.seeds)
