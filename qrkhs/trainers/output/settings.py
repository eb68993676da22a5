"""The configuration that would build a trainer again."""

from typing import Any

from qrkhs._core.recipes import CONFIG_FORMAT, PYTHON_OBJECT, options_of
from qrkhs.envs import TabularMDP
from qrkhs.estimators.factory import ESTIMATORS
from qrkhs.modules.critics.factory import CRITICS
from qrkhs.modules.policies.factory import policy_recipe
from qrkhs.trainers.callbacks import CALLBACKS

ENV_FILE = "env.npz"
# Arguments of every trainer that a configuration holds at its top level, or not at all.
OWN_KEYS = (
    *("env", "policy", "estimator", "critic", "callbacks", "queries", "epsilon", "delta"),
    *("lr", "seed", "device", "out", "progress"),
)


def settings(trainer: Any, iterations: int) -> dict[str, Any]:
    """Every setting of every part, as `config.yaml` holds them."""
    env, kind, critic = trainer.env, type(trainer), getattr(trainer, "critic", None)
    unnamed = ENV_FILE if isinstance(env, TabularMDP) else PYTHON_OBJECT
    name, options = env._recipe or (unnamed, {})
    known = hasattr(critic, "_arguments")
    return {
        "format": CONFIG_FORMAT,
        "env": name,
        "gamma": env.gamma,
        "horizon": env.horizon,
        "env_options": options,
        "algo": vars(kind).get("_name", f"{kind.__module__}.{kind.__qualname__}"),
        "algo_options": options_of(trainer, *OWN_KEYS),
        **policy_recipe(trainer.policy),
        "estimator": ESTIMATORS.name(trainer.estimator),
        "estimator_options": options_of(trainer.estimator),
        "critic": CRITICS.name(critic) if known else None,
        "critic_options": options_of(trainer.critic, "policy") if known else {},
        "callbacks": [{"name": CALLBACKS.name(c), **options_of(c)} for c in trainer.callbacks],
        "queries": trainer.budget,
        "epsilon": trainer.epsilon,
        "delta": trainer.delta,
        "iterations": iterations,
        "lr": trainer.lr,
        "seed": trainer.seed,
        "device": str(env.device),
    }
