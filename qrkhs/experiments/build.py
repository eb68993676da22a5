"""From settings to objects."""

from pathlib import Path
from typing import Any

from qrkhs._core.errors import InputError, normal_name
from qrkhs._core.recipes import checked_options, construct, option_parameters
from qrkhs._core.sampling import seeded_globals
from qrkhs._core.tensors import as_device
from qrkhs.envs import make_env
from qrkhs.estimators import make_estimator
from qrkhs.experiments.config import Config
from qrkhs.modules import make_critic, make_policy
from qrkhs.modules.policies.factory import POLICIES
from qrkhs.trainers import Callback, Trainer
from qrkhs.trainers.callbacks import CALLBACKS
from qrkhs.trainers.factory import TRAINERS
from qrkhs.trainers.output.settings import OWN_KEYS


def build_env(config: Config) -> Any:
    """The environment, on its device."""
    device = as_device(normal_name(config.device or "cpu"))
    options = config.env_options or {}
    if options.keys() & {"env", "gamma", "horizon"}:
        raise InputError("env, gamma and horizon are settings of their own, not env_options")
    return make_env(config.env or "state-control", config.gamma, config.horizon, **options).to(
        device
    )


def build_policy(config: Config, env: Any, default: str = "softmax") -> Any:
    """The policy. A class of the user's that starts at random does so from the run's seed."""
    name = config.policy or default
    found = POLICIES.find(name)
    options = checked_options(name, found, config.policy_options or {}, "env")
    options |= config.given("kernel", "simulator")
    if config.kernel_options:
        options["kernel_options"] = config.kernel_options
    if "simulator" not in option_parameters(found) and config.simulator in (None, "closed-form"):
        options.pop("simulator", None)
    with seeded_globals("policy", config.seed or 0):
        return make_policy(name, env, **options).to(env.device)


def build_trainer(config: Config, out: Path | None = None, progress: bool = False) -> Trainer:
    """The trainer. It has done no work and written nothing yet."""
    name = config.algo or "cqrac"
    kind: Any = TRAINERS.find(name)
    options = checked_options(name, kind, config.algo_options or {}, *OWN_KEYS)
    options |= config.given("queries", "epsilon", "delta", "lr", "seed")
    estimator = make_estimator(
        config.estimator or kind._default_estimator, **config.estimator_options or {}
    )
    callbacks = [_callback(entry) for entry in config.callbacks or []]
    env = build_env(config)
    policy = build_policy(config, env, kind._default_policy(env))
    if config.critic or config.critic_options:
        if "critic" not in option_parameters(kind):
            raise InputError(f"{name} has no critic; cqrac, dcqrac and cqrnac do")
        exact = {"penalty": 0.0} if options.get("exact_critic") else {}
        critic = config.critic or kind._default_critic
        options["critic"] = make_critic(
            critic, env, policy, **exact | (config.critic_options or {})
        )
    with seeded_globals("trainer", config.seed or 0):
        trainer = construct(
            kind, env, policy, estimator=estimator, callbacks=callbacks, out=out, **options
        )
    trainer.progress = progress
    return trainer


def _callback(entry: Any) -> Callback:
    if not isinstance(entry, dict):
        return CALLBACKS.build(entry)
    names = [value for key, value in entry.items() if normal_name(key) == "name"]
    if not names:
        raise InputError(
            f"the callback {entry} needs a name: one of {', '.join(CALLBACKS.classes)}"
        )
    return CALLBACKS.build(
        names[0], **{str(k): v for k, v in entry.items() if normal_name(k) != "name"}
    )
