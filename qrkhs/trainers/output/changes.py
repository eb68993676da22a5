"""Keeping a run's configuration true when its settings change part of the way.

The configuration shows the present settings. Under `earlier` it lists each former stage: the
iteration `until` which it lasted, and those of its settings that differ from the present ones.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qrkhs._core import files
from qrkhs._core.errors import InputError, warn
from qrkhs._core.sampling import seeded, uniform
from qrkhs.envs import Environment, TabularMDP
from qrkhs.envs.tabular.npz import write_npz
from qrkhs.trainers.output.settings import ENV_FILE, settings

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer

Settings = dict[str, Any]
_OLD_ENV_FILE = "env-until-{}.npz"
# What may change without changing any iteration.
_FREE = ("format", "iterations", "device", "curve_trials", "earlier")
# A part's other options are all listed, so a key that one side lacks is only new to this version.
_AS_GIVEN = ("env_options", "optimizer_options")


@dataclass
class Description:
    """What a run's folder says of the run.

    Attributes:
        config: the settings, as config.yaml holds them.
        landmarks: those of the environment. A checkpoint of format 1 has none.
    """

    config: Settings = field(default_factory=dict)
    landmarks: list[float] | None = None
    _overruled: Settings = field(default_factory=dict)  # the trainer's settings that are void

    def update(self, trainer: "Trainer", total: int | None, resumed: bool = False) -> None:
        """Take the trainer's settings. Any that they replace become an earlier stage."""
        old, new = self.config, settings(trainer, total)
        before, self.landmarks = self.landmarks, landmarks(trainer.env)
        if not old or not trainer.iteration:
            self.config = new
            return
        new |= {key: old[key] for key, value in self._overruled.items() if new[key] == value}
        new |= {"total_steps": old.get("total_steps")} if resumed else {}  # `fit` will say
        held = _held_by_state(trainer, old, new, resumed)
        self._overruled |= {key: new[key] for key in held}
        new |= held
        keys = _changed(old, new)
        if before and same_landmarks(before, self.landmarks):  # by whatever name
            keys = [key for key in keys if key not in ("env", "env_options")]
        elif before and old["env"] == ENV_FILE and not {"env", "gamma", "horizon"} & set(keys):
            keys.append("env")
        elif before and not {"env", "env_options", "gamma", "horizon"} & set(keys):
            warn(f"{new['env']} is not the environment that it was when the run was saved")
        if resumed and {"optimizer", "algo"} & set(keys):
            _check_optimizer(trainer.optimizer)
        if keys and resumed:
            warn(
                f"the run goes on after iteration {trainer.iteration} with a change of "
                f"{_described(keys, old, new)}; config.yaml will record both stages"
            )
        if "env" in keys and old["env"] == ENV_FILE:
            old = old | {"env": _OLD_ENV_FILE.format(trainer.iteration)}
        keys += [f"{key}_options" for key in keys if f"{key}_options" in old]
        earlier = _with_stage(old, keys, trainer.iteration)
        self.config = new | ({"earlier": earlier} if earlier else {})

    def write_table(self, trainer: "Trainer", folder: Path) -> None:
        """Save an MDP that has no name, and keep one that an earlier stage had."""
        present, retired = folder / ENV_FILE, _OLD_ENV_FILE.format(trainer.iteration)
        needed = any(stage.get("env") == retired for stage in self.config.get("earlier", ()))
        if needed and present.exists() and not (folder / retired).exists():
            with files.atomic(folder / retired) as file:
                file.write(present.read_bytes())
        if isinstance(trainer.env, TabularMDP) and self.config["env"] == ENV_FILE:
            with files.atomic(present) as file:
                write_npz(trainer.env, file)


def landmarks(env: Environment) -> list[float]:
    """Two values that tell a finite MDP from another: a fixed random policy's, and the best."""
    if not isinstance(env, TabularMDP):
        return []
    table = uniform((env.n_states, env.n_actions), seeded("landmarks"), env.device)
    return [float(env.value(table / table.sum(1, keepdim=True))), env.optimal_value()]


def same_landmarks(first: list[float], second: list[float]) -> bool:
    """Whether they agree, up to another machine's rounding."""
    scale = max(map(abs, first), default=0)
    return len(first) == len(second) and all(
        math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-13 * scale)
        for a, b in zip(first, second, strict=True)
    )


def _changed(old: Settings, new: Settings) -> list[str]:
    """The settings that differ."""
    return [
        key for key in new if key in old and key not in _FREE and _differs(old[key], new[key], key)
    ]


def _described(keys: list[str], old: Settings, new: Settings) -> str:
    """These settings' old and new values, on one short line."""
    parts = []
    for key in keys:
        sides = old[key], new[key]
        if all(isinstance(side, dict) for side in sides):
            names = [name for name in sides[0] | sides[1] if name not in _FREE]
            inner = [{f"{key}.{name}": side.get(name) for name in names} for side in sides]
            parts.append(_described(_changed(*inner), *inner))
        elif len(repr(sides)) < 60 and sides[0] != sides[1]:
            parts.append(f"{key} ({sides[0]} to {sides[1]})")
        else:
            parts.append(key)
    return ", ".join(parts)


def _with_stage(old: Settings, keys: list[str], until: int) -> list[Settings]:
    """`earlier`, once these settings of `old` have ended with iteration `until`."""
    before, stages = {key: old[key] for key in keys}, old.get("earlier", [])
    if keys and all(stage["until"] < until for stage in stages):
        stages = [*stages, {"until": until}]
    return [{"until": stage["until"]} | before | stage for stage in stages]


def _held_by_state(trainer: "Trainer", old: Settings, new: Settings, resumed: bool) -> Settings:
    """Those settings of `old` that stay in force although `new` has others, with a warning.

    The generator and the optimiser go on from their state. But a learning rate that is given at a
    resume is applied, unless a scheduler sets the rate.
    """
    keys = [key for key in _changed(old, new) if key in ("lr", "seed", "optimizer_options")]
    groups = trainer.optimizer.param_groups if "lr" in keys else []
    asked = resumed and "lr" in keys and "lr" in trainer._construction.given
    if asked and old["lr"] and new["lr"] is not None and not any("initial_lr" in g for g in groups):
        for group in groups:
            group["lr"] *= new["lr"] / old["lr"]
        keys.remove("lr")
    if "seed" in keys and old["seed"] is not None:
        trainer.seed = old["seed"]  # which also seeds the closing evaluation
    if keys:
        warn(
            f"the change of {_described(keys, old, new)} has no effect: the run's optimizer and "
            "random generator go on from their state"
        )
    return {key: old[key] for key in keys}


def _check_optimizer(optimizer: Any) -> None:
    needed = getattr(optimizer, "defaults", {}).keys() - {"differentiable"}
    if any(needed - group.keys() for group in optimizer.param_groups):
        raise InputError(
            f"the checkpoint holds the state of another optimizer than {type(optimizer).__name__}; "
            "resume with the run's own, or start a new run from load_policy"
        )


def _differs(old: Any, new: Any, key: str) -> bool:
    if isinstance(old, dict) and isinstance(new, dict) and key not in _AS_GIVEN:
        return bool(_changed(old, new))
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return any(_differs(a, b, key) for a, b in zip(old, new, strict=True))
    if isinstance(old, str) and isinstance(new, str) and key != "env":  # a class may have moved
        return old.rpartition(".")[2] != new.rpartition(".")[2]
    if key == "lr" and old and new:  # a default one is computed from the policy
        return not math.isclose(old, new, rel_tol=1e-6)
    return old != new and repr(old) != repr(new)  # NaN is itself
