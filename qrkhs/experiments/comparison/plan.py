"""The plan of a comparison: its goal, its seeds, and the settings open to each estimator."""

from dataclasses import dataclass, field, replace
from typing import Any

from qrkhs.experiments.comparison.goal import Goal
from qrkhs.experiments.comparison.starts import Start
from qrkhs.experiments.comparison.work import WorkRates
from qrkhs.experiments.config import Config

ROLLOUTS = "algo_options.rollouts"
_STEP_SEEDS = 10  # counting steps costs a sweep of dynamic programming in each iteration
MAX_SEEDS = 10_000  # of one measurement; a larger number is probably a typing error


@dataclass(frozen=True)
class Variant:
    """One combination of the tuned `options`, with its smallest valid budget and default `lr`.

    Attributes:
        redundant: True if another variant acts alike on this task.
        preferred: True if it is known to lower the variance, which a few seeds cannot show. It
            then wins a tie.
        helps_later: True if another variant acts alike until the policy has learned something.
    """

    options: dict[str, Any]
    min_budget: int
    lr: float
    redundant: bool = False
    preferred: bool = False
    helps_later: bool = False


@dataclass(frozen=True)
class EstimatorPlan:
    """One row of a comparison: an estimator, under one value of `versus`, or a rival.

    Attributes:
        config: the settings that all its runs share.
        classical: True if the estimator needs no quantum computer.
        variants: the combinations of options to tune over.
        rollouts: the first and the largest number of a critic's rollouts, if that is tuned.
        work: what its runs cost to emulate.
        side: the label of its value of `versus`.
        cheap_rollouts: up to this many rollouts take little time to emulate.
        rival: True for a classical learner that stands in place of the algorithm.
    """

    config: Config
    classical: bool
    variants: list[Variant]
    rollouts: tuple[int, int] | None = None
    work: WorkRates = field(default_factory=WorkRates)
    side: str | None = None
    cheap_rollouts: int = 0
    rival: bool = False

    @property
    def is_tuned(self) -> bool:
        """True if the tuning has anything to choose."""
        has_budget = self.config.queries is not None or self.config.epsilon is not None
        return (
            not has_budget
            or self.config.lr is None
            or len(self.variants) > 1
            or bool(self.rollouts)
        )

    def variant_with(self, options: dict[str, Any]) -> int | None:
        """Return the index of the variant that agrees with `options`, or None."""
        matches = (i for i, v in enumerate(self.variants) if v.options.items() <= options.items())
        return next(matches, None)


@dataclass(frozen=True)
class Setting:
    """The hyperparameters of a run, which the tuning chooses.

    Attributes:
        name: the estimator's name in the comparison.
        variant: the index of its combination of tuned options.
        budget: the queries for one gradient estimate; None if an error ε was given instead.
        lr: the learning rate.
        rollouts: the critic's rollouts in an iteration; None unless they are tuned.
    """

    name: str
    variant: int
    budget: int | None
    lr: float
    rollouts: int | None = None

    def of_run(self, seed: int) -> dict[str, Any]:
        """Return the settings in which the run with `seed` may differ from others of its start."""
        return {"seed": seed, "queries": self.budget, "lr": self.lr}


@dataclass(frozen=True)
class Plan:
    """Everything that a worker needs to make any run of a comparison.

    Attributes:
        estimators: the plan of each estimator, and then of each rival, by name.
        goal: the value that runs must reach.
        first: the value of an untrained policy.
        iterations, cap, max_steps: the limits on one run's iterations, its queries, and the
            environment steps that it really samples.
        first_seed, first_tuning_seed: the reported seeds and the tuning's count up from these.
        seeds, tuning_seeds: their numbers. None means as many as the runs' cost allows.
        left_out: the reason for each estimator that cannot run under these settings.
        legacy: True if version 0.2.0 began the comparison.
    """

    estimators: dict[str, EstimatorPlan]
    goal: Goal
    first: float
    iterations: int
    cap: int
    max_steps: float
    first_seed: int
    first_tuning_seed: int
    seeds: int | None = None
    tuning_seeds: int | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    legacy: bool = False
    _starts: dict[Setting, Start] = field(default_factory=dict, init=False, compare=False)

    def start_of(self, setting: Setting) -> Start:
        """Return the `Start` that `setting` shares with those of other budgets and rates."""
        common = replace(setting, budget=None, lr=0)
        if common not in self._starts:
            config = self.config(setting, self.first_seed)
            self._starts[common] = Start(config, self.goal_of(setting.name))
        return self._starts[common]

    def goal_of(self, name: str) -> Goal:
        """Return the goal of the entrant `name`. A rival's counts from the estimators' start."""
        if self.estimators[name].rival and self.goal.start is None:
            return replace(self.goal, start=self.first)
        return self.goal

    def with_later_seeds(self, blocks: int = 1) -> "Plan":
        """Return the plan with other reported seeds, so that one unlucky set decides only once.

        A comparison of version 0.2.0 keeps its seeds.
        """
        later = self.first_seed + blocks * MAX_SEEDS
        return self if self.legacy else replace(self, first_seed=later)

    def counts_steps(self, seed: int) -> bool:
        """Return True for the first few seeds of a measurement, whose steps stand for all."""
        return seed < self.first_tuning_seed and (seed - self.first_seed) % MAX_SEEDS < _STEP_SEEDS

    def options(self, setting: Setting) -> dict[str, Any]:
        """Return the values that the tuned options have in `setting`."""
        options = self.estimators[setting.name].variants[setting.variant].options
        return options if setting.rollouts is None else options | {ROLLOUTS: setting.rollouts}

    def setting(self, name: str, options: dict[str, Any], budget: int | None, lr: float) -> Setting:
        """Return the setting of `name` with these values. Unknown options give variant 0."""
        estimator = self.estimators[name]
        rollouts = options.get(ROLLOUTS, estimator.rollouts[0]) if estimator.rollouts else None
        return Setting(name, estimator.variant_with(options) or 0, budget, lr, rollouts)

    def config(self, setting: Setting, seed: int) -> Config:
        """Return the configuration of the run of `setting` with `seed`."""
        config = self.estimators[setting.name].config.updated(self.options(setting))
        return replace(config, iterations=self.iterations, **setting.of_run(seed))
