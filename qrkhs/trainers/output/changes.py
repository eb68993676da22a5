"""Keeping a run's configuration accurate when its settings change in the middle of the run.

The configuration shows the current settings. Its key `earlier` lists each former stage, with the
iteration `until` which the stage lasted and the settings that differed from the current ones.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qrkhs._core import files
from qrkhs._core.errors import warn
from qrkhs._core.sampling import seeded, uniform
from qrkhs.envs import Environment, TabularMDP
from qrkhs.envs.tabular.mdp import available_actions
from qrkhs.envs.tabular.npz import write_npz
from qrkhs.trainers.output.settings import ENV_FILE

Settings = dict[str, Any]
_OLD_ENV_FILE = "env-until-{}.npz"
_IGNORED = ("format", "iterations", "device", "curve_trials", "earlier")  # no effect on training


class Resumption(NamedTuple):
    """A resumed trainer's restored `optimizer`, and whether the user gave `lr` explicitly."""

    optimizer: Any
    lr_given: bool


@dataclass
class Description:
    """The description of a run that is stored in its folder.

    Attributes:
        config: the settings, as config.yaml holds them.
        fingerprint: the environment's fingerprint. Checkpoints of format 1 have none.
    """

    config: Settings = field(default_factory=dict)
    fingerprint: list[float] | None = None
    _overruled: Settings = field(default_factory=dict)  # requested values that had no effect

    def update(
        self, new: Settings, env: Environment, iteration: int, resumed: Resumption | None
    ) -> Settings:
        """Adopt the `new` settings, and record those that they replace as an earlier stage.

        Args:
            new: the trainer's current settings.
            env: its current environment.
            iteration: the number of iterations done so far.
            resumed: None, unless the trainer has just been restored from a checkpoint.

        Returns:
            The old settings that stay in force because they cannot be changed in mid-run.
        """
        old, old_fingerprint = self.config, self.fingerprint
        self.fingerprint = fingerprint(env)
        if not old or not iteration:
            self.config = new
            return {}
        new = new | {key: old[key] for key, value in self._overruled.items() if new[key] == value}
        if resumed:
            new["total_steps"] = old.get("total_steps")  # the next call of `fit` sets it
        kept = _kept_by_state(old, new, resumed)
        self._overruled |= {key: new[key] for key in kept}
        new |= kept
        keys = _changed(old, new)
        if old_fingerprint and same_fingerprint(old_fingerprint, self.fingerprint):
            keys = [key for key in keys if key not in ("env", "env_options")]  # only a new name
        elif old_fingerprint and not {"env", "gamma", "horizon"} & set(keys):
            if old["env"] == ENV_FILE:
                keys.append("env")
            elif "env_options" not in keys:
                warn(f"{new['env']} is not the environment that it was when the run was saved")
        if resumed and keys:
            warn(
                f"the run goes on after iteration {iteration} with a change of "
                f"{_describe(keys, old, new)}; config.yaml will record both stages"
            )
        earlier = _earlier_stages(old, keys, iteration)
        self.config = new | ({"earlier": earlier} if earlier else {})
        return kept

    def write_table(self, env: Environment, iteration: int, folder: Path) -> None:
        """Save an unnamed MDP as env.npz, after copying the old file if a stage refers to it."""
        current, old_name = folder / ENV_FILE, _OLD_ENV_FILE.format(iteration)
        needed = any(stage.get("env") == old_name for stage in self.config.get("earlier", ()))
        if needed and current.exists() and not (folder / old_name).exists():
            with files.atomic(folder / old_name) as file:
                file.write(current.read_bytes())
        if isinstance(env, TabularMDP) and self.config["env"] == ENV_FILE:
            with files.atomic(current) as file:
                write_npz(env, file)


def fingerprint(env: Environment) -> list[float]:
    """Return two numbers that identify a finite MDP: a fixed random policy's value and the optimum.

    Other environments have an empty fingerprint.
    """
    if not isinstance(env, TabularMDP):
        return []
    table = uniform((env.n_states, env.n_actions), seeded("landmarks"), env.device)
    if (available := available_actions(env)) is not None:
        table *= available
    return [float(env.value(table / table.sum(1, keepdim=True))), env.optimal_value()]


def same_fingerprint(first: list[float], second: list[float]) -> bool:
    """Return True if two fingerprints agree, up to the rounding errors of another machine."""
    scale = max(map(abs, first), default=0)
    return len(first) == len(second) and all(
        math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-13 * scale)
        for a, b in zip(first, second, strict=True)
    )


def _changed(old: Settings, new: Settings) -> list[str]:
    """Return the keys that both sides have, and whose values differ in a way that matters."""
    shared = (key for key in new if key in old and key not in _IGNORED)
    return [key for key in shared if _differs(old[key], new[key], key)]


def _describe(keys: list[str], old: Settings, new: Settings) -> str:
    """Return one short line that gives the old and new values of these settings."""
    parts = []
    for key in keys:
        sides = old[key], new[key]
        if all(isinstance(side, dict) for side in sides):
            names = [name for name in sides[0] | sides[1] if name not in _IGNORED]
            inner = [{f"{key}.{name}": side.get(name) for name in names} for side in sides]
            parts.append(_describe(_changed(*inner), *inner))
        elif len(repr(sides)) < 60 and sides[0] != sides[1]:
            parts.append(f"{key} ({sides[0]} to {sides[1]})")
        else:
            parts.append(key)
    return ", ".join(parts)


def _earlier_stages(old: Settings, keys: list[str], until: int) -> list[Settings]:
    """Return the new `earlier` list, given that these settings ended after iteration `until`."""
    if "env" in keys and old["env"] == ENV_FILE:
        old = old | {"env": _OLD_ENV_FILE.format(until)}
    keys = keys + [f"{key}_options" for key in keys if f"{key}_options" in old]
    before, stages = {key: old[key] for key in keys}, old.get("earlier", [])
    if keys and all(stage["until"] < until for stage in stages):
        stages = [*stages, {"until": until}]
    return [{"until": stage["until"]} | before | stage for stage in stages]


def _kept_by_state(old: Settings, new: Settings, resumed: Resumption | None) -> Settings:
    """Return the old settings that stay in force despite a new value, and warn about them.

    The random generator and the optimiser continue from their state, so a new seed, learning rate
    or optimiser option has no effect. The exception is a learning rate given explicitly on
    resuming: this function applies it to the optimiser, unless a scheduler controls the rate.
    """
    keys = [key for key in _changed(old, new) if key in ("lr", "seed", "optimizer_options")]
    if resumed and resumed.lr_given and "lr" in keys and old["lr"] and new["lr"] is not None:
        groups = resumed.optimizer.param_groups
        if not any("initial_lr" in group for group in groups):  # a scheduler would add this key
            for group in groups:
                group["lr"] *= new["lr"] / old["lr"]
            keys.remove("lr")
    if keys:
        warn(
            f"the change of {_describe(keys, old, new)} has no effect: the run's optimizer and "
            "random generator go on from their state"
        )
    return {key: old[key] for key in keys}


def _differs(old: Any, new: Any, key: str) -> bool:
    """Return True if the two values of the setting `key` really differ.

    Most dicts of options list every option, so a key that is missing on one side was merely added
    in a later version. The options of the environment and the optimiser list only what the user
    gave, so there a missing key is a change.
    """
    given_only = "env_options", "optimizer_options"
    if isinstance(old, dict) and isinstance(new, dict) and key not in given_only:
        return bool(_changed(old, new))
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return any(_differs(a, b, key) for a, b in zip(old, new, strict=True))
    if isinstance(old, str) and isinstance(new, str) and key != "env":  # a class may have moved
        return old.rpartition(".")[2] != new.rpartition(".")[2]
    if key == "lr" and old and new:  # the default is computed, so allow for rounding
        return not math.isclose(old, new, rel_tol=1e-6)
    return old != new and repr(old) != repr(new)  # two NaNs count as equal
