"""What can be tuned for one estimator: its variants, budget, learning rate and rollouts."""

import itertools
from collections.abc import Container
from dataclasses import replace
from typing import Any

from qrkhs._core import limits
from qrkhs._core.constructor_args import declared_by, option_parameters
from qrkhs._core.errors import InputError, normal_name
from qrkhs.envs import TabularMDP
from qrkhs.envs.tabular.reward_scales import usual_reward
from qrkhs.estimators import CentralDifference, Estimator, Exact, QGradient
from qrkhs.estimators.devices.hardware import LIMITS
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.experiments.comparison.plan import ROLLOUTS, EstimatorPlan, Variant
from qrkhs.experiments.comparison.starts import fresh_trainer
from qrkhs.experiments.comparison.work import work_rates
from qrkhs.experiments.config import Config
from qrkhs.modules import Policy
from qrkhs.trainers import CQRNAC, ActorCritic, Reinforce, Trainer
from qrkhs.trainers.registry import TRAINERS

_FIRST_ROLLOUTS = 100  # on a finite MDP; other environments begin at the trainer's default
_CHEAP_STEPS = 5000  # of a critic's rollouts; they take about as long as the rest of an iteration
_BASELINE = "algo_options.baseline"
_NEXT_TO_NOTHING = 1e-3  # a value, as a fraction of the optimum
_MAX_VARIANTS = 1000  # each variant is built once before any run, so a huge grid is refused
# Options that are tuned along with the budget and the learning rate, unless the user sets them.
_TUNED_BY_DEFAULT: dict[type, dict[str, list[Any]]] = {
    Reinforce: {_BASELINE: ["none", "usual", "value"]},
    CQRNAC: {"algo_options.kl": [0.05, 0.5, 0.15, 1.5, 0.015, 1000]},  # at 1000, lr sets the step
    CentralDifference: {
        "estimator_options.step": [None, 0.25, 0.5, 1.0, 2.0, 4.0],
        "estimator_options.order": [3, 2, 1],
    },
    QGradient: {
        "estimator_options.edge": [None, 0.25, 0.5, 1.0, 2.0, 4.0],
        "estimator_options.order": [None, 3, 2, 1],
    },
}


def plan_estimator(
    config: Config, grid: dict[str, list[Any]], tune_rollouts: bool
) -> EstimatorPlan:
    """Plan the runs of `config.estimator`, with those options and grid keys that apply to it."""
    given, kind = config.estimator, class_of(config.estimator)
    if issubclass(kind, Exact):
        raise InputError("exact is charged no queries, so it has no total; leave it out")
    options = {k: v for k, v in (config.estimator_options or {}).items() if has_option(given, k)}
    config = replace(config, estimator_options=options or None)
    algorithm = TRAINERS.find(config.algo or "")
    choices = {}
    for key, values in (_tuned_by_default(config, algorithm, kind) | grid).items():
        option = estimator_option(key)
        if option is None or has_option(given, option):
            choices[key] = values
    variants = _valid_variants(config, choices, grid)
    first = config.updated(variants[0].options)
    trainer = fresh_trainer(first)
    variants = [_with_role_of_baseline(variant, variants, trainer) for variant in variants]
    fixed = _fixed_by_trainer(first, trainer.lr, trainer.budget, trainer.epsilon)
    has_critic, rollouts = isinstance(trainer, ActorCritic), None
    if tune_rollouts and isinstance(trainer, ActorCritic) and not trainer.exact_critic:
        start = _FIRST_ROLLOUTS if isinstance(trainer.env, TabularMDP) else trainer.rollouts
        rollouts = _rollouts_range(first, algorithm, start, trainer.env.horizon)
    rates = work_rates(trainer.env, trainer.estimator, has_critic)
    config, classical = replace(config, **fixed), trainer.estimator.classical
    cheap = _CHEAP_STEPS // trainer.env.horizon
    return EstimatorPlan(config, classical, variants, rollouts, rates, cheap_rollouts=cheap)


def _with_role_of_baseline(variant: Variant, variants: list[Variant], trainer: Trainer) -> Variant:
    """Mark `variant` by what its baseline adds to that of its twin with the baseline "none".

    The baseline "usual" adds nothing if the usual reward is 0. The baseline "value" lowers the
    variance, but not while the policy is worth next to nothing, as it is at first on a lock.
    """
    baseline, env = variant.options.get(_BASELINE), trainer.env
    twin = variant.options | {_BASELINE: "none"}
    has_twin = baseline in ("usual", "value") and any(other.options == twin for other in variants)
    if not has_twin or not isinstance(env, TabularMDP):
        return replace(variant, preferred=baseline == "value")
    if baseline == "value":
        first_value = float(env.value(trainer.policy.probabilities().detach()))
        helps_later = abs(first_value) < _NEXT_TO_NOTHING * abs(env.optimal_value())
        return replace(variant, helps_later=helps_later, preferred=not helps_later)
    return replace(variant, redundant=baseline == "usual" and usual_reward(env) == 0)


def _rollouts_range(
    config: Config, algorithm: type, start: int, horizon: int
) -> tuple[int, int] | None:
    """Return the first and the largest number of a critic's rollouts, or None if it is fixed."""
    if "rollouts" in map(normal_name, config.algo_options or {}):
        return None
    if declared_by(algorithm, "rollouts") is not ActorCritic:
        return None

    def is_accepted(rollouts: int) -> bool:
        try:
            trainer = fresh_trainer(config.updated({ROLLOUTS: rollouts}))
        except InputError:
            return False
        return isinstance(trainer, ActorCritic) and trainer.rollouts == rollouts

    most = limits.RECORDED_STEPS // (2 * horizon)  # the paper's targets double an episode's length
    while most > 1 and not is_accepted(most):  # a replay buffer lowers the limit
        most //= 4
    return (min(start, most), most) if most > 1 else None


def min_budget(estimator: Estimator, policy: Policy, delta: float) -> int:
    """Return the smallest budget with which `estimator` can estimate a gradient of `policy`."""
    dim = sum(parameter.numel() for parameter in policy.trainable())
    return max(1, estimator.least_queries(dim, delta))


def class_of(given: Any) -> type:
    return type(given) if isinstance(given, Estimator) else ESTIMATORS.find(given)


def has_option(given: Any, option: str) -> bool:
    """Return True if the estimator `given` accepts `option`.

    Every estimator accepts the device's limits. One that is already built accepts nothing else.
    """
    names = () if isinstance(given, Estimator) else option_parameters(class_of(given))
    return normal_name(option) in map(normal_name, (*names, *LIMITS))


def estimator_option(key: str) -> str | None:
    """Return NAME if `key` is "estimator_options.NAME", and otherwise None."""
    part, _, option = key.partition(".")
    return option if part == "estimator_options" else None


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
