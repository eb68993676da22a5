"""Builders that turn a `Config` into an environment, a policy or a trainer."""

import functools
import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any

from qrkhs._core.constructor_args import Configurable, declared_by, option_parameters
from qrkhs._core.errors import InputError, normal_name
from qrkhs._core.options import checked_options, construct, fixed_option, matching_name, options_of
from qrkhs._core.plain_data import plain
from qrkhs._core.registry import Registry
from qrkhs._core.sampling import seeded_globals
from qrkhs._core.tensors import as_device
from qrkhs.envs import discretise, make_env
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.estimators import make_estimator
from qrkhs.estimators.base import limited
from qrkhs.estimators.devices.hardware import LIMITS
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.experiments.config import Config, check_distinct_options
from qrkhs.modules import make_critic
from qrkhs.modules.critics.registry import CRITICS, CriticRecipe
from qrkhs.modules.policies.registry import POLICIES, is_network
from qrkhs.modules.policies.seeding import built_for_run
from qrkhs.oracles import ValueOracle
from qrkhs.oracles.trajectory import finite
from qrkhs.trainers import ActorCritic, Callback, Parts, Trainer
from qrkhs.trainers.callbacks import CALLBACKS
from qrkhs.trainers.defaults import parts_of
from qrkhs.trainers.output.settings import top_level_keys
from qrkhs.trainers.registry import TRAINERS

_PARTS: dict[str, Registry[Any]] = {"policy": POLICIES, "estimator": ESTIMATORS, "critic": CRITICS}


def build_env(config: Config) -> Any:
    """Build the environment that `config` describes, on its device."""
    device = as_device(normal_name(config.device or "cpu"))
    options = config.env_options or {}
    if options.keys() & {"env", "gamma", "horizon"}:
        raise InputError("env, gamma and horizon are settings of their own, not env_options")
    source = config.env or "state-control"
    if config.discretise is not None:
        return _discretised(source, options, config).to(device)
    if config.discretise_options:
        raise InputError("discretise_options go with --discretise BITS; give that too")
    return make_env(source, config.gamma, config.horizon, **options).to(device)


def _discretised(source: Any, options: dict[str, Any], config: Config) -> Any:
    """Discretise the task `source` into a finite MDP.

    The configured `gamma` and `horizon` apply to that MDP. The real task keeps its time limit.
    """
    if isinstance(source, GriddedMDP) and source._grid_settings["discretise"] == config.discretise:
        return make_env(source, config.gamma, config.horizon, **options)  # already discretised
    reserved = "env", "bits", "gamma", "horizon"
    grid = checked_options("discretise", discretise, config.discretise_options or {}, *reserved)
    task = make_env(source, **options) if options or isinstance(source, str) else source
    return discretise(task, config.discretise, gamma=config.gamma, horizon=config.horizon, **grid)


def build_policy(config: Config, env: Any, parts: Parts = Parts("softmax")) -> Any:  # noqa: B008
    """Build the policy that `config` describes for `env`, with the algorithm's defaults `parts`.

    The global generators are seeded meanwhile, so that a user's class with random initial weights
    also follows the run's seed.
    """
    name: Any = config.policy or parts.policy_name(env)
    options = dict(config.policy_options or {})
    has_simulator = False
    if isinstance(name, str | type) and not is_network(name):
        found = POLICIES.find(name)
        options = checked_options(POLICIES.name(found), found, options, "env")
        has_simulator = "simulator" in option_parameters(found)
    options |= config.given("kernel")
    if config.kernel_options:
        options["kernel_options"] = (options.get("kernel_options") or {}) | config.kernel_options
    if has_simulator or config.simulator not in (None, "closed-form"):
        options |= config.given("simulator")
    with seeded_globals("policy", config.seed or 0), built_for_run(config.seed or 0):
        return parts.make_policy(name, env, **options).to(env.device)


def build_trainer(config: Config, out: Path | None = None, progress: bool = False) -> Trainer:
    """Build the trainer that `config` describes. This neither trains nor writes to `out`."""
    check_distinct_options(config)
    kind = TRAINERS.find(config.algo or "cqrac")
    name, parts, reserved = TRAINERS.name(kind), _default_parts(kind), top_level_keys(kind)
    options = checked_options(name, kind, config.algo_options or {}, *reserved)
    options |= config.given("queries", "epsilon", "delta", "lr", "seed", "optimizer")
    if config.optimizer_options:
        options["optimizer_options"] = config.optimizer_options
    estimator_options, limits = config.estimator_options or {}, config.given(*LIMITS)
    estimator = make_estimator(config.estimator or parts.estimator, **estimator_options)
    estimator = limited(estimator, **limits)
    callbacks = [_build_callback(entry) for entry in config.callbacks or []]
    env = build_env(config)
    if parts.oracle is ValueOracle:
        finite(env, "the numerical algorithm")
    policy = build_policy(config, env, parts)
    if config.critic or config.critic_options:
        if "critic" not in option_parameters(kind) and not issubclass(kind, ActorCritic):
            raise InputError(f"{name} has no critic; cqrac, dcqrac and cqrnac do")
        exact = bool(options.get("exact_critic"))
        options["critic"] = _build_critic(config, kind, env, policy, exact)
    options |= {"estimator": estimator, "callbacks": callbacks, "out": out}
    with seeded_globals("trainer", config.seed or 0):
        if _takes_policy_by_name(kind):  # type: ignore[arg-type]
            trainer = construct(kind, env, policy=policy, **options)
        else:
            trainer = construct(kind, env, policy, **options)
    _check_parts_are_used(trainer, config, options | {"policy": policy})
    if trainer.estimator is not estimator:  # the limits also apply to a subclass's own estimator
        trainer.estimator = limited(trainer.estimator, **limits)
    trainer.progress = progress
    return trainer


def _default_parts(kind: type[Trainer]) -> Parts:
    """Return the default parts of a trainer class. Defaults in its signature take precedence."""
    declared = {name: parameter.default for name, parameter in option_parameters(kind).items()}
    named = {k: declared[k] for k in _PARTS if isinstance(declared.get(k), str)}
    return replace(parts_of(kind), **named) if named else parts_of(kind)


def _build_critic(config: Config, kind: type[Trainer], env: Any, policy: Any, exact: bool) -> Any:
    """Return the critic, or a recipe for it if `ActorCritic` itself takes the argument.

    The recipe is built later, because a subclass may replace `policy` with one of its own.
    """
    name, options = config.critic or _default_parts(kind).critic, config.critic_options or {}
    if declared_by(kind, "critic") is ActorCritic and isinstance(name, str | type):
        return CriticRecipe(name, options)
    with seeded_globals("critic", config.seed or 0):
        return make_critic(name, env, policy, **({"penalty": 0.0} if exact else {}) | options)


@functools.lru_cache(maxsize=1024)
def _takes_policy_by_name(kind: type[Trainer]) -> bool:
    """Return True if a trainer class takes the policy by keyword, not as its second argument."""
    second = list(inspect.signature(kind.__init__).parameters.values())[2:3]
    elsewhere = declared_by(kind, "policy") is not None and all(
        parameter.name != "policy" and parameter.kind is not parameter.VAR_POSITIONAL
        for parameter in second
    )
    return elsewhere or any(parameter.kind is parameter.KEYWORD_ONLY for parameter in second)


def _check_parts_are_used(trainer: Trainer, config: Config, built: dict[str, Any]) -> None:
    """Raise an InputError if the trainer's class has replaced a part that `config` asks for."""
    for key, registry in _PARTS.items():
        requested = getattr(config, key)
        if _was_passed(trainer, key) or key not in built:
            continue
        used = getattr(trainer, key)
        wanted = registry.find(requested) if isinstance(requested, str) else requested
        if requested and registry.name(used) != registry.name(wanted):
            raise fixed_option(type(trainer), key, registry.name(used))
        actual = options_of(used)
        for name, value in (getattr(config, f"{key}_options") or {}).items():
            in_use = actual.get(matching_name(name, actual) or name)
            if in_use != plain(value):
                raise fixed_option(type(trainer), f"its {key}'s {name}", in_use)


def _was_passed(part: Configurable, argument: str) -> bool:
    """Return True if `part` was constructed with an explicit value for `argument`."""
    return argument in part._construction.given


def _build_callback(entry: Any) -> Callback:
    """Build a callback from its name, or from a mapping of `name` and its options."""
    if not isinstance(entry, dict):
        return CALLBACKS.build(entry)
    names = [value for key, value in entry.items() if normal_name(key) == "name"]
    if not names:
        known = ", ".join(CALLBACKS.classes)
        raise InputError(f"the callback {entry} needs a name: one of {known}")
    options = {str(key): value for key, value in entry.items() if normal_name(key) != "name"}
    return CALLBACKS.build(names[0], **options)
