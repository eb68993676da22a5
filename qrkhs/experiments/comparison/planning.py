"""From the arguments of `compare` to a `Plan`. Bad input is refused here, before any run."""

import zlib
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from qrkhs._core import limits
from qrkhs._core.constructor_args import option_parameters
from qrkhs._core.errors import InputError, normal_name, unknown, whole
from qrkhs.envs import TabularMDP
from qrkhs.estimators import CentralDifference, QGradient
from qrkhs.estimators.devices.hardware import LIMITS
from qrkhs.experiments.build import build_env
from qrkhs.experiments.comparison.goal import checked_goal, stated_goal
from qrkhs.experiments.comparison.labels import estimators_by_label
from qrkhs.experiments.comparison.plan import EstimatorPlan, Plan
from qrkhs.experiments.comparison.question import TASK_KEYS, Question, label_of, with_setting
from qrkhs.experiments.comparison.rivals import (
    default_rivals,
    policy_part,
    rival_configs,
    takes_policy,
)
from qrkhs.experiments.comparison.starts import fresh_trainer, policy_value
from qrkhs.experiments.comparison.variants import (
    estimator_option,
    has_option,
    plan_estimator,
)
from qrkhs.experiments.config import Config
from qrkhs.experiments.yaml_files import setting_name
from qrkhs.trainers import ActorCritic, Reinforce, Trainer
from qrkhs.trainers.registry import TRAINERS
from qrkhs.trainers.rivals import Rival

_DEFAULT_ITERATIONS, _DEFAULT_CAP = 300, 10**12
_MAX_STEPS = 10**9  # sampling this many environment steps takes about a minute
# Each value of `seed` owns two blocks of this many seeds: the reported ones, then the tuning's.
_SEED_BLOCK = 10**9
_NOISE_OPTION = "estimator-options.noise"  # not tunable: the search would just pick the lowest
_NOT_TUNABLE = (
    *TASK_KEYS,
    "noise",
    "algo",
    "estimator",
    "queries",
    "epsilon",
    "lr",
    "iterations",
    "total-steps",
)


class _Row(NamedTuple):
    """A row of the table, before it is planned."""

    config: Config
    side: str | None  # the label of its value of `versus`
    labels: list[str]  # by which `fix` may refer to it: its name, its estimator's and its side's
    is_rival: bool = False


def make_plan(question: Question, may_leave_out: bool = False) -> Plan:
    """Check the `question`, and return the plan that answers it.

    Every variant's trainer is built once here. An entrant that refuses the settings is an error,
    unless it is optional: it is then listed in the plan's `left_out`. The default rivals are
    optional, and with `may_leave_out` the estimators are too.
    """
    config = question.config
    iterations = _DEFAULT_ITERATIONS if config.iterations is None else config.iterations
    iterations, seed = whole("iterations", iterations), whole("seed", config.seed or 0, 0)
    max_steps = _MAX_STEPS if question.cap is None else 1e300  # a given cap lifts the step limit
    cap = _DEFAULT_CAP if question.cap is None else whole("cap", question.cap, 1, limits.QUERIES)
    grid, env = _checked_grid(question.grid), build_env(config)
    if isinstance(env, TabularMDP):  # all runs share one MDP, even if it is generated at random
        config = replace(config, env=env, env_options=None, gamma=None, horizon=None)  # type: ignore[arg-type]
    sides = _sides(config, question.versus, grid, question.legacy)
    entries = _entries(sides, question.estimators)
    estimators = [row.config.estimator for row in entries.values()]
    _check_options_exist(config.estimator_options or {}, estimators)
    _check_options_exist(filter(None, map(estimator_option, grid)), estimators)
    entries |= _rival_rows(question, sides, env, entries.keys())
    fixed = _checked_fix(question.fix, {name: row.labels for name, row in entries.items()})
    plans, left_out = {}, {}
    for name, (entry, side, _, is_rival) in entries.items():
        if is_rival:
            is_optional = question.rivals is None
            own_grid = policy_part(grid) if takes_policy(entry.algo) else {}
        else:
            is_optional = may_leave_out
            own_grid = _without_foreign(grid, entry.algo, question.versus.get("algo", []))
        try:
            plan = plan_estimator(entry.updated(fixed[name]), own_grid, not question.legacy)
            plans[name] = within_cap(name, replace(plan, side=side, rival=is_rival), cap)
        except InputError as error:
            if not is_optional:
                raise
            left_out[name] = str(error)

    default = fresh_trainer(_without_estimator(next(iter(sides.values()))))
    goal = stated_goal(default.env, question.reach, question.goal, question.episodes)
    first = policy_value(default.env, default.policy, default.seed, default.iteration, goal)
    # Other policies start from other values, but all must reach the same.
    if question.versus or (policy_part(grid) and not question.legacy):
        goal = replace(goal, start=first)
    is_default = question.reach is None and question.goal is None and not question.legacy
    goal = checked_goal(goal, default.env, first, is_default)
    first_seed = seed if question.legacy else _first_seed(seed)
    # Version 0.2.0 counted the reported seeds from `seed`, and the tuning's from 10⁹ above that.
    seeds = first_seed, first_seed + _SEED_BLOCK, question.seeds, question.tuning_seeds
    return Plan(plans, goal, first, iterations, cap, max_steps, *seeds, left_out, question.legacy)


def within_cap(name: str, plan: EstimatorPlan, cap: int) -> EstimatorPlan:
    """Return `plan`, or raise an InputError if no estimate of `name` fits in `cap` queries."""
    least = min(variant.min_budget for variant in plan.variants)
    if least > cap:
        raise InputError(f"one estimate of {name} takes at least {least:,} queries; raise cap")
    return plan


def _first_seed(seed: int) -> int:
    """Return the start of the two blocks of seeds that belong to this value of the setting."""
    if seed >= 2**31:  # a run's seed has 63 bits, so a longer one is hashed
        seed = 2**31 + zlib.crc32(str(seed).encode()) // 2
    return 2 * _SEED_BLOCK * seed


def _sides(
    config: Config, versus: Mapping[str, list[Any]], grid: Iterable[str], legacy: bool
) -> dict[str | None, Config]:
    """Return the settings for each value of `versus` by its label, or else `config` under None."""
    sides: dict[str | None, Config] = {}
    for key, values in versus.items():
        sides = {label_of(key, value): with_setting(config, key, value) for value in values}
    sides = sides or {None: config}
    for label, side in sides.items():
        default = "cqrac" if legacy or _needs_critic(side, grid) else "reinforce"
        with_algo = replace(side, algo=side.algo or default)
        sides[label] = _with_own_options(with_algo, versus.get("algo", []))
    return sides


def _needs_critic(config: Config, grid: Iterable[str]) -> bool:
    """Return True if a setting or a key of the `grid` makes sense only for an actor-critic."""
    keys = [key.partition(".") for key in grid]
    options = [*(config.algo_options or {}), *(o for part, _, o in keys if part == "algo_options")]
    plain = {normal_name(name) for name in option_parameters(Reinforce)} - {"rollouts"}
    names_critic = any(key.startswith("critic") for key in (*config.given(), *grid))
    return names_critic or any(normal_name(option) not in plain for option in options)


def _without_foreign(
    settings: Mapping[str, Any], algo: Any, algorithms: Iterable[Any]
) -> dict[str, Any]:
    """Drop the `settings` that `algo` does not take, if another of the `algorithms` takes them."""
    return {
        key: value
        for key, value in settings.items()
        if _takes(algo, key) or not any(_takes(other, key) for other in algorithms)
    }


def _takes(algo: Any, key: str) -> bool:
    """Return False if `key` is an option that `algo` lacks, or needs a critic that it lacks."""
    kind, (part, _, option) = TRAINERS.find(algo), key.partition(".")
    if part == "algo_options":
        return normal_name(option) in map(normal_name, option_parameters(kind))
    return issubclass(kind, ActorCritic) or not part.startswith("critic")


def _with_own_options(config: Config, algorithms: list[Any]) -> Config:
    """Return `config` without the options that are meant for others of the `algorithms`."""
    options = {f"algo_options.{key}": value for key, value in (config.algo_options or {}).items()}
    own = _without_foreign(
        options | config.given("critic", "critic_options"), config.algo, algorithms
    )
    critic = {key: own.pop(key, None) for key in ("critic", "critic_options")}
    kept = {key.partition(".")[2]: value for key, value in own.items()}
    return replace(config, algo_options=kept or None, **critic)


def _entries(sides: dict[str | None, Config], estimators: Any) -> dict[str, _Row]:
    """Return the rows of the table, by their names."""
    entries = {}
    for side, config in sides.items():
        chosen = estimators
        if chosen is None:
            usual = fresh_trainer(_without_estimator(config))
            chosen = _default_estimators(usual, config.estimator)
        labelled = estimators_by_label(chosen)
        for label, estimator in labelled.items():
            name = label if side is None else side if len(labelled) == 1 else f"{side}/{label}"
            labels = [name, label] if side is None else [name, label, side]
            entries[name] = _Row(replace(config, estimator=estimator), side, labels)
    return entries


def _rival_rows(
    question: Question, sides: dict[str | None, Config], env: Any, taken: Container[str]
) -> dict[str, _Row]:
    """Return the rivals' rows. Version 0.2.0 had none, so its comparisons get none by default."""
    rivals = question.rivals
    if rivals is None:
        algorithms = [config.algo for config in sides.values()]
        rivals = {} if question.legacy else default_rivals(env, algorithms)
    if rivals:  # each algorithm has a default policy of its own
        sides = {side: _with_its_policy(config) for side, config in sides.items()}
    rows = {}
    for label, rival in rivals.items():
        for name, config in rival_configs(label, rival, sides).items():
            if name in taken:
                raise InputError(f"{name} is the name of a row already; pass {{label: rival}}")
            rows[name] = _Row(config, None, [name, label], is_rival=True)
    return rows


def _with_its_policy(config: Config) -> Config:
    """Return `config` with the class of the policy that its algorithm would choose."""
    policy: Any = config.policy or type(fresh_trainer(_without_estimator(config)).policy)
    return replace(config, policy=policy)


def _without_estimator(config: Config) -> Config:
    unset = dict.fromkeys(("estimator", "estimator_options", "queries", *LIMITS))
    return replace(config, **unset)


def _default_estimators(trainer: Trainer, chosen: Any) -> Any:
    """Return the algorithm's usual estimators, or its classical one and the one `chosen`.

    A rival has only classical episodes, so its one row gets its own name.
    """
    if isinstance(trainer, Rival):
        return {TRAINERS.name(trainer): chosen or "mc"}
    numerical = isinstance(trainer.estimator, CentralDifference | QGradient)
    usual = ["central-difference", "qgradient"] if numerical else ["mc", "qbounded", "qadaptive"]
    return usual if chosen in (None, usual[0]) else [usual[0], chosen]


def _check_options_exist(options: Iterable[str], estimators: Iterable[Any]) -> None:
    """Raise an InputError if one of `options` belongs to none of the `estimators`."""
    for option in options:
        if not any(has_option(given, option) for given in estimators):
            raise InputError(f"none of the estimators has the option {option!r}; leave it out")


def _checked_fix(
    fix: Mapping[str, Any], rows: Mapping[str, list[str]]
) -> dict[str, dict[str, Any]]:
    """Convert {"mc.lr": 1} to {"mc": {"lr": 1}}, with an entry for each of the `rows`.

    A key applies to every row that has its label. Letter case counts only if some label matches.
    """
    fixed: dict[str, dict[str, Any]] = {name: {} for name in rows}
    for key, value in fix.items():
        label, _, setting = str(key).rpartition(".")
        names = [name for name, labels in rows.items() if label in labels] or [
            name for name, labels in rows.items() if normal_name(label) in map(normal_name, labels)
        ]
        if not names or normal_name(setting) not in ("queries", "lr"):
            valid = (f"{name}.{setting}" for name in rows for setting in ("queries", "lr"))
            raise unknown("setting to fix", key, valid)
        for name in names:
            if fixed[name].setdefault(normal_name(setting), value) != value:
                raise InputError(f"fix gives {name} two values of {setting}; keep one")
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
        checked[setting_name(key)] = values
    return checked
