"""The plan of a comparison: its task, its goal, and the settings open to each estimator."""

import itertools
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from qrkhs._core import limits
from qrkhs._core.constructor_args import declared_by, option_parameters
from qrkhs._core.errors import InputError, normal_name, unknown, whole, within
from qrkhs.envs import Environment, TabularMDP
from qrkhs.estimators import CentralDifference, Estimator, Exact, QGradient
from qrkhs.estimators.devices.hardware import LIMITS
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.experiments.build import build_env
from qrkhs.experiments.comparison.runs import Goal, fresh_trainer, policy_value
from qrkhs.experiments.config import Config
from qrkhs.modules import Policy
from qrkhs.trainers import CQRNAC, Reinforce

_DEFAULT_ITERATIONS, _DEFAULT_CAP = 300, 10**12
_MAX_STEPS = 10**9  # sampling this many environment steps takes about a minute
_MAX_VARIANTS = 1000  # each variant is built once before any run, so a huge grid is refused
# Options that are tuned along with the budget and the learning rate, unless the user sets them.
_TUNED_BY_DEFAULT: dict[type, dict[str, list[Any]]] = {
    Reinforce: {"algo_options.baseline": ["none", "usual", "value"]},
    CQRNAC: {"algo_options.kl": [0.05, 0.5, 0.15, 1.5, 0.015]},  # its lr only caps the step
    CentralDifference: {
        "estimator_options.step": [None, 0.25, 0.5, 1.0, 2.0, 4.0],
        "estimator_options.order": [3, 2, 1],
    },
    QGradient: {
        "estimator_options.edge": [None, 0.25, 0.5, 1.0, 2.0, 4.0],
        "estimator_options.order": [None, 3, 2, 1],
    },
}
_NOISE_OPTION = "estimator-options.noise"  # not tunable: the search would just pick the lowest
_NOT_TUNABLE = (
    *("env", "env-options", "discretise", "discretise-options", "gamma", "horizon", "noise"),
    *("algo", "estimator", "queries", "epsilon", "lr"),
    *("iterations", "total-steps", "seed", "device", "out"),
)


@dataclass(frozen=True)
class Variant:
    """One combination of the tuned `options`, with its smallest valid budget and default `lr`."""

    options: dict[str, Any]
    min_budget: int
    lr: float


@dataclass(frozen=True)
class EstimatorPlan:
    """One estimator in a comparison: the `config` of its runs, and the `variants` to tune over."""

    config: Config
    classical: bool
    variants: list[Variant]

    def variant_with(self, options: dict[str, Any]) -> int | None:
        """Return the index of the variant that has these `options`, or None."""
        return next((i for i, v in enumerate(self.variants) if v.options == options), None)


@dataclass(frozen=True)
class Setting:
    """The hyperparameters of a run, which the tuning chooses.

    Attributes:
        name: the estimator's name in the comparison.
        variant: the index of its combination of tuned options.
        budget: the queries for one gradient estimate; None if an error ε was given instead.
        lr: the learning rate.
    """

    name: str
    variant: int
    budget: int | None
    lr: float


@dataclass(frozen=True)
class Plan:
    """Everything that a worker needs to make any run of a comparison.

    Attributes:
        estimators: the plan of each estimator, by name.
        goal: the value that runs must reach.
        seed: the first of the reported seeds.
        iterations, cap, max_steps: the limits on one run's iterations, its queries, and the
            environment steps that it really samples.
    """

    estimators: dict[str, EstimatorPlan]
    goal: Goal
    seed: int
    iterations: int
    cap: int
    max_steps: float

    def options(self, setting: Setting) -> dict[str, Any]:
        """Return the values that the tuned options have in `setting`."""
        return self.estimators[setting.name].variants[setting.variant].options

    def config(self, setting: Setting, seed: int) -> Config:
        """Return the configuration of the run of `setting` with `seed`."""
        config = self.estimators[setting.name].config.updated(self.options(setting))
        return replace(
            config, queries=setting.budget, lr=setting.lr, seed=seed, iterations=self.iterations
        )


def make_plan(
    config: Config,
    estimators: Any,
    reach: float | None,
    goal: float | None,
    episodes: int,
    cap: float | None,
    grid: Mapping[str, Any],
    fix: Mapping[str, Any],
) -> Plan:
    """Check the arguments of `compare`, and return the plan that they describe.

    Every variant's trainer is built once here, so that bad input is refused before any run.
    """
    iterations = _DEFAULT_ITERATIONS if config.iterations is None else config.iterations
    iterations = whole("iterations", iterations)
    max_steps = _MAX_STEPS if cap is None else 1e300  # an explicit cap lifts the step limit
    cap = _DEFAULT_CAP if cap is None else whole("cap", cap, 1, limits.QUERIES)
    grid, seed = _checked_grid(grid), whole("seed", config.seed or 0, 0)
    env = build_env(config)
    if isinstance(env, TabularMDP):  # all runs share one MDP, even if it is generated at random
        config = replace(config, env=env, env_options=None, gamma=None, horizon=None)  # type: ignore[arg-type]
    unset = dict.fromkeys(("estimator", "estimator_options", "queries", *LIMITS))
    default = fresh_trainer(replace(config, **unset))
    if estimators is None:
        estimators = _default_estimators(default.estimator, config.estimator)
    labelled = _by_label(estimators)
    _check_options_exist(config.estimator_options or {}, labelled.values())
    _check_options_exist(filter(None, map(_estimator_option, grid)), labelled.values())
    fixed, algorithm = _checked_fix(fix, labelled), type(default)
    plans = {
        name: _plan_estimator(replace(config, estimator=each).updated(fixed[name]), grid, algorithm)
        for name, each in labelled.items()
    }
    for name, plan in plans.items():
        least = min(variant.min_budget for variant in plan.variants)
        if least > cap:
            raise InputError(f"one estimate of {name} takes at least {least:,} queries; raise cap")
    target = _make_goal(default.env, reach, goal, episodes)
    first = policy_value(default.env, default.policy, default.seed, default.iteration, target)
    _check_goal(target.starting_from(first), first, target.optimum)
    return Plan(plans, target, seed, iterations, cap, max_steps)


def min_budget(estimator: Estimator, policy: Policy, delta: float) -> int:
    """Return the smallest budget with which `estimator` can estimate a gradient of `policy`."""
    dim = sum(parameter.numel() for parameter in policy.trainable())
    return max(1, estimator.least_queries(dim, delta))


def _make_goal(env: Environment, reach: float | None, value: float | None, episodes: int) -> Goal:
    """Check the goal, given as a fraction `reach` or as an absolute `value`, and return it."""
    if reach is not None and value is not None:
        raise InputError("give either reach or goal, and not both")
    optimum = env.optimal_value() if isinstance(env, TabularMDP) else None
    if value is not None:
        value = within("goal", value, "(-inf, inf)")
    elif optimum is None:
        raise InputError("only a finite MDP has a known optimum; give --goal VALUE")
    else:
        reach = within("reach", 0.9 if reach is None else reach, "(0, 1)")
    return Goal(reach, value, optimum, whole("episodes", episodes, 2))


def _check_goal(goal: float, first: float, optimum: float | None) -> None:
    """Raise an InputError unless `goal` lies between the untrained value `first` and `optimum`."""
    if goal - first <= 1e-12 * abs(first):
        raise InputError(
            f"the untrained policy has the value {first:.6g}, so it is at the goal already; "
            "choose a higher goal or another task"
        )
    if optimum is not None and goal > optimum:
        raise InputError(f"the goal {goal:g} is above the optimum, {optimum:.6g}; lower it")


def _default_estimators(algorithm_default: Estimator, chosen: Any) -> list[Any]:
    """Return the algorithm's usual estimators, or its classical one and the one `chosen`."""
    numerical = isinstance(algorithm_default, CentralDifference | QGradient)
    usual = ["central-difference", "qgradient"] if numerical else ["mc", "qbounded", "qadaptive"]
    return usual if chosen in (None, usual[0]) else [usual[0], chosen]


def _by_label(estimators: Any) -> dict[str, Any]:
    """Convert any accepted form of `estimators` to a mapping from labels to estimators."""
    if isinstance(estimators, Mapping):
        pairs = [(str(label), given) for label, given in estimators.items()]
    else:
        if isinstance(estimators, str):
            estimators = [name.strip() for name in estimators.split(",") if name.strip()]
        if not isinstance(estimators, Iterable):
            estimators = [estimators]
        pairs = [(_label(given), given) for given in estimators]
    if not pairs:
        raise InputError("give at least one estimator")
    if len(dict(pairs)) < len(pairs):
        raise InputError("an estimator is listed twice; to compare both, pass {label: estimator}")
    return dict(pairs)


def _label(given: Any) -> str:
    """Return the registered name of an estimator, or else its import path or class name."""
    kind = _class_of(given)
    known = [name for name, listed in ESTIMATORS.classes.items() if listed is kind]
    return known[0] if known else given if isinstance(given, str) else kind.__name__


def _class_of(given: Any) -> type:
    return type(given) if isinstance(given, Estimator) else ESTIMATORS.find(given)


def _has_option(given: Any, option: str) -> bool:
    """Return True if the estimator `given` accepts `option`.

    Every estimator accepts the device's limits. One that is already built accepts nothing else.
    """
    names = () if isinstance(given, Estimator) else option_parameters(_class_of(given))
    return normal_name(option) in map(normal_name, (*names, *LIMITS))


def _check_options_exist(options: Iterable[str], estimators: Iterable[Any]) -> None:
    """Raise an InputError if one of `options` belongs to none of the `estimators`."""
    for option in options:
        if not any(_has_option(given, option) for given in estimators):
            raise InputError(f"none of the estimators has the option {option!r}; leave it out")


def _estimator_option(key: str) -> str | None:
    """Return NAME if `key` is "estimator_options.NAME", and otherwise None."""
    part, _, option = key.partition(".")
    return option if part == "estimator_options" else None


def _checked_fix(fix: Mapping[str, Any], names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Convert {"mc.lr": 1} to {"mc": {"lr": 1}}, with an entry for each estimator in `names`."""
    fixed: dict[str, dict[str, Any]] = {name: {} for name in names}
    spelled = {normal_name(name): name for name in fixed}
    for key, value in fix.items():
        name, _, setting = normal_name(key).rpartition(".")
        if name not in spelled or setting not in ("queries", "lr"):
            valid = (f"{name}.{setting}" for name in fixed for setting in ("queries", "lr"))
            raise unknown("setting to fix", key, valid)
        fixed[spelled[name]][setting] = value
    return fixed


def _checked_grid(grid: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return `grid` with normalised keys and a list of values for each."""
    checked = {}
    for key, values in grid.items():
        if normal_name(key).partition(".")[0] in _NOT_TUNABLE or normal_name(key) == _NOISE_OPTION:
            raise InputError(
                f"{key} cannot be in the grid, which tunes options such as algo_options.rollouts"
            )
        values = list(values) if isinstance(values, list | tuple) else [values]
        if not values:
            raise InputError(f"the grid's {key} is empty; give it at least one value")
        checked[normal_name(key).replace("-", "_")] = values
    return checked


def _plan_estimator(config: Config, grid: dict[str, list[Any]], algorithm: type) -> EstimatorPlan:
    """Plan the runs of `config.estimator`, with those options and grid keys that apply to it."""
    given, kind = config.estimator, _class_of(config.estimator)
    if issubclass(kind, Exact):
        raise InputError("exact is charged no queries, so it has no total; leave it out")
    options = {k: v for k, v in (config.estimator_options or {}).items() if _has_option(given, k)}
    config = replace(config, estimator_options=options or None)
    choices = {}
    for key, values in (_tuned_by_default(config, algorithm, kind) | grid).items():
        option = _estimator_option(key)
        if option is None or _has_option(given, option):
            choices[key] = values
    variants = _valid_variants(config, choices, grid)
    first = config.updated(variants[0].options)
    trainer = fresh_trainer(first)
    fixed = _fixed_by_trainer(first, trainer.lr, trainer.budget, trainer.epsilon)
    return EstimatorPlan(replace(config, **fixed), trainer.estimator.classical, variants)


def _valid_variants(
    config: Config, choices: dict[str, list[Any]], user_keys: Container[str]
) -> list[Variant]:
    """Return a variant for each combination of `choices` with which a trainer can be built.

    The first key varies fastest, because the search begins with the first few variants. Invalid
    combinations are skipped, unless that loses all of them or a value that the user asked for.
    """
    product = itertools.islice(itertools.product(*reversed(choices.values())), _MAX_VARIANTS + 1)
    combinations = [dict(zip(choices, reversed(values), strict=True)) for values in product]
    limits.check_size("points of the grid", len(combinations), _MAX_VARIANTS, "make it smaller")
    variants, refusals = [], []
    for options in combinations:
        try:
            trainer = fresh_trainer(config.updated(options))
            least = min_budget(trainer.estimator, trainer.policy, trainer.delta)
            variants.append(Variant(options, least, trainer.lr))
        except InputError as error:
            refusals.append((options, error))
    for options, refusal in refusals:
        lost = [key for key in options if all(v.options[key] != options[key] for v in variants)]
        if not variants or any(key in user_keys for key in lost):
            raise refusal
    return variants


def _fixed_by_trainer(
    config: Config, lr: float, budget: int | None, epsilon: float | None
) -> dict[str, Any]:
    """Return the settings that cannot be tuned, because the trainer refuses or ignores changes.

    `lr`, `budget` and `epsilon` are what the trainer has when it is built from `config`.
    """

    def can_change(attribute: str, present: float, **change: Any) -> bool:
        try:
            return getattr(fresh_trainer(replace(config, **change)), attribute) != present
        except InputError:
            return False

    fixed: dict[str, Any] = {}
    if config.lr is None and not can_change("lr", lr, lr=lr / 2 or 0.1):
        fixed["lr"] = lr
    if budget is None:
        fixed["epsilon"] = epsilon
    elif config.queries is None and not can_change("budget", budget, queries=budget + 1):
        fixed["queries"] = budget
    return fixed


def _tuned_by_default(config: Config, *kinds: type) -> dict[str, list[Any]]:
    """Return the default grid of the classes `kinds`.

    It leaves out options that `config` sets, and those that a subclass declares itself, since the
    subclass may give them another meaning.
    """
    tuned = {}
    for kind, (base, choices) in itertools.product(kinds, _TUNED_BY_DEFAULT.items()):
        for key, values in choices.items():
            part, _, option = key.partition(".")
            set_by_user = option in map(normal_name, getattr(config, part) or {})
            if issubclass(kind, base) and declared_by(kind, option) is base and not set_by_user:
                tuned[key] = values
    return tuned
