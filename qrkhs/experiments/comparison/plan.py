"""What a comparison will try: the task, its goal, and each estimator's settings."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from qrkhs._core import limits
from qrkhs._core.constructor_args import declared_by, option_parameters
from qrkhs._core.errors import InputError, normal_name, unknown, whole, within
from qrkhs.envs import TabularMDP
from qrkhs.estimators import CentralDifference, Estimator, Exact, QGradient
from qrkhs.estimators.devices.hardware import LIMITS
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.experiments.build import build_env
from qrkhs.experiments.comparison.runs import Goal, idle_trainer, value_of
from qrkhs.experiments.config import Config
from qrkhs.trainers import CQRNAC, Reinforce, Trainer

_ITERATIONS = 300
_CAP = 10**12
# Classical samples may be episodes that are really played. This many steps take about a minute.
_MOST_STEPS = 10**9
_MOST_VARIANTS = 1000
# Options that are tuned beside the budget and the learning rate, unless the user sets them.
_USUALLY_TUNED: dict[type, dict[str, list[Any]]] = {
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
_NOISE_OPTION = "estimator-options.noise"  # the search would pick the least; see --device-map
_NOT_TUNABLE = (
    *(
        "env",
        "env-options",
        "discretise",
        "discretise-options",
        "gamma",
        "horizon",
        "algo",
        "estimator",
    ),
    *("queries", "epsilon", "lr", "iterations", "total-steps", "seed", "device", "out", "noise"),
)


@dataclass(frozen=True)
class Variant:
    """One choice of the tuned `options`, with its `least` budget and its default `lr`."""

    options: dict[str, Any]
    least: int
    lr: float


@dataclass(frozen=True)
class Entrant:
    """An estimator in the comparison: the `config` that runs it, and its `variants`."""

    config: Config
    classical: bool
    variants: list[Variant]


@dataclass(frozen=True)
class Setting:
    """An entrant's name, the number of its variant, a budget (None with ε) and a learning rate."""

    name: str
    variant: int
    budget: int | None
    lr: float


@dataclass(frozen=True)
class Plan:
    """All that a worker needs to make any run.

    Attributes:
        seed: the first of the reported seeds.
        cap: the most queries of one run.
        most_steps: the most environment steps that one run may really play.
    """

    entrants: dict[str, Entrant]
    goal: Goal
    seed: int
    iterations: int
    cap: int
    most_steps: float

    def config(self, setting: Setting, seed: int) -> Config:
        """The run of `setting` with `seed`."""
        entrant = self.entrants[setting.name]
        config = entrant.config.updated(entrant.variants[setting.variant].options)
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
    """Check the arguments of `compare`, and build each variant once, before any run is made."""
    iterations = _ITERATIONS if config.iterations is None else config.iterations
    bounds = whole("iterations", iterations), _cap(cap), _MOST_STEPS if cap is None else 1e300
    grid, seed = _checked_grid(grid), whole("seed", config.seed or 0, 0)
    env = build_env(config)
    if isinstance(env, TabularMDP):  # one table for all runs, even if it is made at random
        config = replace(config, env=env, env_options=None, gamma=None, horizon=None)  # type: ignore[arg-type]
    plain = dict.fromkeys(("estimator", "estimator_options", "queries", *LIMITS))
    usual = idle_trainer(replace(config, **plain))
    named = _named(_usual_estimators(usual, config) if estimators is None else estimators)
    options = config.estimator_options or {}
    _check_taken(options, named.values())
    _check_taken(filter(None, map(_estimator_option, grid)), named.values())
    own = _checked_fix(fix, named)
    entrants = {
        name: _entrant(replace(config, estimator=given).updated(own[name]), grid, type(usual))
        for name, given in named.items()
    }
    for name, entrant in entrants.items():
        if (least := min(variant.least for variant in entrant.variants)) > bounds[1]:
            raise InputError(f"one estimate of {name} takes at least {least:,} queries; raise cap")
    return Plan(entrants, _goal(usual, reach, goal, episodes), seed, *bounds)


def least_budget(trainer: Trainer) -> int:
    """The fewest queries that one estimate of `trainer` can be given."""
    dim = sum(parameter.numel() for parameter in trainer.policy.trainable())
    return max(1, trainer.estimator.least_queries(dim, trainer.delta))


def _cap(cap: float | None) -> int:
    return _CAP if cap is None else whole("cap", cap, 1, limits.QUERIES)


def _goal(trainer: Trainer, reach: float | None, value: float | None, episodes: int) -> Goal:
    if reach is not None and value is not None:
        raise InputError("give either reach or goal, and not both")
    optimum = trainer.env.optimal_value() if isinstance(trainer.env, TabularMDP) else None
    if value is not None:
        value = within("goal", value, "(-inf, inf)")
    elif optimum is None:
        raise InputError("a task without a table has no known optimum; give --goal VALUE")
    else:
        reach = within("reach", 0.9 if reach is None else reach, "(0, 1)")
    goal = Goal(reach, value, optimum, whole("episodes", episodes, 2))
    first = value_of(trainer, goal.episodes)
    aim = goal.starting_from(first)
    if aim - first <= 1e-12 * abs(first):
        raise InputError(
            f"the untrained policy is worth {first:.6g}, so it is at the goal already; "
            "choose a higher goal or another task"
        )
    if optimum is not None and aim > optimum:
        raise InputError(f"the goal {aim:g} is above the optimum, {optimum:.6g}; lower it")
    return goal


def _usual_estimators(trainer: Trainer, config: Config) -> list[Any]:
    numerical = isinstance(trainer.estimator, CentralDifference | QGradient)
    usual = ["central-difference", "qgradient"] if numerical else ["mc", "qbounded", "qadaptive"]
    return usual if config.estimator in (None, usual[0]) else [usual[0], config.estimator]


def _named(estimators: Any) -> dict[str, Any]:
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
        raise InputError(
            "an estimator is listed twice; to compare settings, pass {label: estimator}"
        )
    return dict(pairs)


def _label(given: Any) -> str:
    kind = _class_of(given)
    known = [name for name, listed in ESTIMATORS.classes.items() if listed is kind]
    return known[0] if known else given if isinstance(given, str) else kind.__name__


def _class_of(given: Any) -> type:
    return type(given) if isinstance(given, Estimator) else ESTIMATORS.find(given)


def _takes(given: Any, option: str) -> bool:
    """Whether an estimator that is still to be built has this option. All take the device's."""
    names = () if isinstance(given, Estimator) else option_parameters(_class_of(given))
    return normal_name(option) in map(normal_name, (*names, *LIMITS))


def _check_taken(options: Iterable[str], estimators: Iterable[Any]) -> None:
    for option in options:
        if not any(_takes(given, option) for given in estimators):
            raise InputError(f"none of the estimators has the option {option!r}; leave it out")


def _estimator_option(key: str) -> str | None:
    part, _, option = key.partition(".")
    return option if part == "estimator_options" else None


def _checked_fix(fix: Mapping[str, Any], names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """For each of the estimators' `names`, the settings that `fix` gives it alone."""
    own: dict[str, dict[str, Any]] = {name: {} for name in names}
    spelled = {normal_name(name): name for name in own}
    for key, value in fix.items():
        name, _, setting = normal_name(key).rpartition(".")
        if name not in spelled or setting not in ("queries", "lr"):
            valid = (f"{name}.{setting}" for name in own for setting in ("queries", "lr"))
            raise unknown("setting to fix", key, valid)
        own[spelled[name]][setting] = value
    return own


def _checked_grid(grid: Mapping[str, Any]) -> dict[str, list[Any]]:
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


def _entrant(config: Config, grid: dict[str, list[Any]], algorithm: type) -> Entrant:
    given, options = config.estimator, config.estimator_options or {}
    kind = _class_of(given)
    if issubclass(kind, Exact):
        raise InputError("exact is charged no queries, so it has no total; leave it out")
    config = replace(
        config, estimator_options={k: v for k, v in options.items() if _takes(given, k)} or None
    )
    choices = _usually_tuned(config, algorithm, kind) | grid
    choices = {
        key: values
        for key, values in choices.items()
        if (option := _estimator_option(key)) is None or _takes(given, option)
    }
    # The first key varies fastest, since the search begins with the first few variants.
    product = itertools.islice(itertools.product(*reversed(choices.values())), _MOST_VARIANTS + 1)
    points = [dict(zip(choices, reversed(values), strict=True)) for values in product]
    limits.check_size("points of the grid", len(points), _MOST_VARIANTS, "make it smaller")
    variants, refusals = [], []
    for point in points:
        try:
            trainer = idle_trainer(config.updated(point))
            variants.append(Variant(point, least_budget(trainer), trainer.lr))
        except InputError as error:
            refusals.append((point, error))
    # A combination may be refused, and so may a value that we added; one of the user's may not.
    for point, refusal in refusals:
        asked = [(key, value) for key, value in point.items() if key in grid]
        if not variants or any(all(v.options[k] != x for v in variants) for k, x in asked):
            raise refusal
    first = config.updated(variants[0].options)
    trainer = idle_trainer(first)
    return Entrant(replace(config, **_fixed(first, trainer)), trainer.estimator.classical, variants)


def _fixed(config: Config, trainer: Trainer) -> dict[str, Any]:
    """The budget and the learning rate, where the trainer's class refuses or ignores others."""

    def heeds(name: str, **other: Any) -> bool:
        try:
            return getattr(idle_trainer(replace(config, **other)), name) != getattr(trainer, name)
        except InputError:
            return False

    fixed: dict[str, Any] = {}
    if config.lr is None and not heeds("lr", lr=trainer.lr / 2 or 0.1):
        fixed["lr"] = trainer.lr
    if trainer.budget is None:
        fixed["epsilon"] = trainer.epsilon
    elif config.queries is None and not heeds("budget", queries=trainer.budget + 1):
        fixed["queries"] = trainer.budget
    return fixed


def _usually_tuned(config: Config, *kinds: type) -> dict[str, list[Any]]:
    tuned = {}
    for kind, (base, choices) in itertools.product(kinds, _USUALLY_TUNED.items()):
        for key, values in choices.items() if issubclass(kind, base) else ():
            part, _, option = key.partition(".")
            fixed = option in map(normal_name, getattr(config, part) or {})
            if declared_by(kind, option) is base and not fixed:
                tuned[key] = values
    return tuned
