"""The configuration that would build a trainer again."""

from typing import TYPE_CHECKING, Any

from qrkhs._core.constructor_args import Configurable, declared_by
from qrkhs._core.registry import CONFIG_FORMAT, PYTHON_OBJECT, options_of, plain
from qrkhs.envs import TabularMDP
from qrkhs.envs.recipe import recipe_of
from qrkhs.estimators.base import imposed_limits
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.modules.critics.registry import CRITICS
from qrkhs.modules.policies.registry import policy_recipe
from qrkhs.trainers.callbacks import CALLBACKS
from qrkhs.trainers.optimisers import OPTIMIZERS

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer

ENV_FILE = "env.npz"
# Arguments of every trainer that a configuration holds at its top level, or not at all.
_OWN_KEYS = (
    *("env", "policy", "estimator", "critic", "callbacks", "queries", "epsilon", "delta"),
    *("lr", "seed", "device", "out", "progress"),
)
_NUMBERS = {"queries": "budget", "epsilon": "epsilon", "delta": "delta", "lr": "lr", "seed": "seed"}


def own_keys(kind: type) -> tuple[str, ...]:
    """The arguments that are no `algo_options`. A subclass's own `optimizer` is one of those."""
    names = ("optimizer", "optimizer_options")
    owners = ((name, declared_by(kind, name)) for name in names)
    return *_OWN_KEYS, *(n for n, by in owners if by is None or by.__module__.startswith("qrkhs."))


def settings(trainer: "Trainer", iterations: int | None) -> dict[str, Any]:
    """Every setting of every part, as `config.yaml` holds them."""
    from qrkhs.trainers.registry import TRAINERS  # whose classes all write through this module

    env, critic, own = trainer.env, getattr(trainer, "critic", None), own_keys(type(trainer))
    unnamed = ENV_FILE if isinstance(env, TabularMDP) and not env.spaces.gridded else PYTHON_OBJECT
    name, options = recipe_of(env) or (unnamed, {})
    numbers = {key: _number(trainer, key, attribute) for key, attribute in _NUMBERS.items()}
    chosen = {key: value for key, value in trainer._construction.options.items() if key in own}
    optimizer = chosen.get("optimizer")
    found = {
        "format": CONFIG_FORMAT,
        "env": name,
        "gamma": env.gamma,
        "horizon": env.horizon,
        "env_options": options,
        **getattr(env, "_grid_settings", {}),
        "algo": TRAINERS.name(trainer),
        "algo_options": options_of(trainer, *own),
        **policy_recipe(trainer.policy),
        "estimator": ESTIMATORS.name(trainer.estimator),
        "estimator_options": options_of(trainer.estimator),
        "critic": CRITICS.name(critic) if isinstance(critic, Configurable) else None,
        "critic_options": options_of(critic, "policy") if isinstance(critic, Configurable) else {},
        "optimizer": OPTIMIZERS.name(optimizer) if isinstance(optimizer, type) else optimizer,
        "optimizer_options": plain(chosen.get("optimizer_options") or {}),
        "callbacks": [{"name": CALLBACKS.name(c), **options_of(c)} for c in _callbacks(trainer)],
        **{key: numbers[key] for key in ("queries", "epsilon", "delta")},
        **imposed_limits(trainer.estimator),
        "iterations": iterations,
        "total_steps": trainer._run_length_.total_steps,
        "lr": numbers["lr"],
        "seed": numbers["seed"],
        "device": str(env.device),
    }
    return plain(found)


def _number(trainer: "Trainer", key: str, attribute: str) -> Any:
    """The setting in force, unless a subclass made it out of another that it would change again."""
    record, value = trainer._construction, getattr(trainer, attribute)
    if value != record.numbers.get(attribute, value):  # it was set after the trainer was built
        return value
    if key in record.options and not record.is_altered(key, attribute):
        return value
    return plain(record.options.get(key))


def _callbacks(trainer: "Trainer") -> list[Any]:
    """The callbacks, less those that a subclass adds by itself."""
    record = trainer._construction
    given, built = record.options.get("callbacks", ()), record.lists.get("callbacks", [])
    if not isinstance(given, list | tuple):  # an iterator, which is used up
        return trainer.callbacks
    unclaimed, added = list(given), []
    for callback in built:
        claim = next((g for g in unclaimed if _stands_for(g, callback)), None)
        if claim is None:
            added.append(id(callback))
        else:
            unclaimed.remove(claim)
    return [callback for callback in trainer.callbacks if id(callback) not in added]


def _stands_for(given: Any, callback: Any) -> bool:
    named = isinstance(given, str | type)
    return type(callback) is CALLBACKS.find(given) if named else given is callback
