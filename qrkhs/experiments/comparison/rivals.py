"""The classical learners that a comparison sets beside the estimators, and their settings."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from qrkhs.envs import TabularMDP
from qrkhs.experiments.comparison.question import TASK_KEYS
from qrkhs.experiments.config import Config
from qrkhs.trainers import ModelBased
from qrkhs.trainers.registry import TRAINERS

_POLICY_KEYS = "policy", "policy_options", "kernel", "kernel_options", "simulator"


def default_rivals(env: Any, algorithms: Iterable[Any]) -> dict[str, Any]:
    """Return the built-in rivals that apply to `env`, but for any among the `algorithms`."""
    names = ["model-based"] * isinstance(env, TabularMDP) + ["random-search"]
    taken = [TRAINERS.find(algorithm) for algorithm in algorithms]
    return {name: name for name in names if TRAINERS.find(name) not in taken}


def rival_configs(label: str, rival: Any, sides: Mapping[str | None, Config]) -> dict[str, Config]:
    """Return the rows of a `rival`: one for each policy that the `sides` of `versus` have.

    A rival shares the task and the policy with the estimators, and none of their other settings.
    """
    shared = [key.replace("-", "_") for key in TASK_KEYS] + ["total_steps"]
    shared += _POLICY_KEYS * takes_policy(rival)
    rows: dict[str, Config] = {}
    for side, config in sides.items():
        own = replace(Config(**config.given(*shared)), algo=rival, estimator="mc")
        if own not in rows.values():
            rows[f"{side}/{label}"] = own
    return rows if len(rows) > 1 else {label: own}


def takes_policy(rival: Any) -> bool:
    """Return True if `rival` trains the estimators' policy class, and not a table of its own."""
    return not issubclass(TRAINERS.find(rival), ModelBased)


def policy_part(grid: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of a `grid` that tune the policy, such as its `init_scale`."""
    return {key: values for key, values in grid.items() if key.partition(".")[0] in _POLICY_KEYS}
