"""The name and options that make an environment again, for as long as they do."""

from typing import Any

import torch
from torch import Tensor

from qrkhs.envs.base import Environment
from qrkhs.envs.tabular.mdp import TabularMDP


def record(env: Environment, name: str, options: dict[str, Any]) -> None:
    """Note that `make_env(name, **options)` gives `env` as it is now."""
    env._recipe = name, options
    vars(env)["_as_made"] = [table.cpu().clone() for table in _settable(env)]


def recipe_of(env: Environment) -> tuple[str, dict[str, Any]] | None:
    """What was recorded, unless the environment's tables have since been changed."""
    pairs = zip(vars(env).get("_as_made", ()), _settable(env), strict=False)
    return env._recipe if all(torch.equal(old, new.to(old)) for old, new in pairs) else None


def _settable(env: Environment) -> list[Tensor]:
    return [env.initial, env.rewards] if isinstance(env, TabularMDP) else []
