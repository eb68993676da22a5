"""The settings of a run. This module loads no PyTorch."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from qrkhs._core.errors import InputError, normal_name, whole
from qrkhs._core.registry import CONFIG_FORMAT, checked_options
from qrkhs.experiments.migrations import upgraded

# What no longer applies when a flag names another part than the file does.
_DEPENDENTS = {
    "env": ("env_options", "discretise_options"),
    "algo": ("algo_options", "critic", "critic_options"),
    "policy": ("policy_options", "simulator"),
    "kernel": ("kernel_options",),
    "estimator": ("estimator_options",),
    "critic": ("critic_options",),
    "optimizer": ("optimizer_options",),
}


def _setting(group: str, text: str) -> Any:
    return field(default=None, metadata={"group": group, "help": text})


@dataclass(frozen=True)
class Config:
    """Each setting is a flag and a key of a YAML file. None leaves it to the parts."""

    env: str | None = _setting(
        "parts",
        "state-control (default), point-mass, qubit-control, lock, faint, a Gymnasium id or an "
        ".npz file",
    )
    algo: str | None = _setting("parts", "cqrac (default), reinforce, dcqrac, cqrnac or numerical")
    policy: str | None = _setting(
        "parts",
        "gaussian, softmax, kronecker, gip, softmax-pqc, softmax-1-pqc, softmax-pqc-bs, "
        "softmax-1-pqc-bs or reuploading",
    )
    kernel: str | None = _setting(
        "parts", "matern, rbf, delta, squared-cosine, rotation, fidelity or power-fidelity"
    )
    estimator: str | None = _setting(
        "parts",
        "qbounded (default), qadaptive, qwindowed, qamplified, qestimator, ae, iae, mlae, mc, "
        "median-of-means or exact; "
        "for numerical: qgradient (default), central-difference or parameter-shift",
    )
    critic: str | None = _setting("parts", "compatible, deterministic, kernel-ridge or tabular")
    optimizer: str | None = _setting("parts", "adam (default; sgd for cqrnac) or sgd")
    simulator: str | None = _setting("parts", "how a policy is evaluated: circuit or closed-form")
    queries: int | None = _setting("budget", "oracle calls for one estimate, such as 1e6")
    epsilon: float | None = _setting("budget", "instead, the error to reach in each coordinate")
    delta: float | None = _setting("budget", "the chance that an estimate may fail (0.05)")
    max_depth: int | None = _setting("budget", "the most oracle calls in one quantum circuit")
    noise: float | None = _setting("budget", "the chance that one oracle call depolarises (0)")
    iterations: int | None = _setting("run", "steps of the policy, in total")
    total_steps: int | None = _setting("run", "instead, environment steps in total, such as 1e6")
    discretise: int | list[int] | None = _setting(
        "run", "train on the task's exact table, with this many bits a coordinate (or 5,4,…)"
    )
    gamma: float | None = _setting("run", "the discount, in (0, 1]")
    horizon: int | None = _setting("run", "the most steps in an episode")
    lr: float | None = _setting("run", "the learning rate")
    seed: int | None = _setting("run", "fixes all randomness (0)")
    device: str | None = _setting("run", "cpu (default), cuda or cuda:N")
    out: str | None = _setting("run", "a new folder; by default one under runs/")
    env_options: dict[str, Any] | None = _setting("options", "such as --env-options.bits 3")
    discretise_options: dict[str, Any] | None = _setting(
        "options", "such as --discretise-options.action_bits 2"
    )
    algo_options: dict[str, Any] | None = _setting("options", "such as --algo-options.rollouts 500")
    policy_options: dict[str, Any] | None = _setting(
        "options", "such as --policy-options.centres 64"
    )
    kernel_options: dict[str, Any] | None = _setting("options", "such as --kernel-options.nu 2.5")
    estimator_options: dict[str, Any] | None = _setting(
        "options", "such as --estimator-options.backend statevector"
    )
    critic_options: dict[str, Any] | None = _setting(
        "options", "such as --critic-options.penalty 0.1"
    )
    optimizer_options: dict[str, Any] | None = _setting(
        "options", "such as --optimizer-options.momentum 0.9"
    )
    callbacks: list[Any] | None = _setting(
        "options", "such as '[grow-centres, {name: thin-centres, count: 64}, learn-kernel]'"
    )

    def updated(self, settings: Mapping[Any, Any], base: Path | None = None) -> "Config":
        """A copy in which `settings` take precedence. An .npz path is relative to `base`."""
        changes = _checked(settings)
        if base is not None and changes.get("env", "").lower().endswith(".npz"):
            changes["env"] = str(base / Path(changes["env"]).expanduser())
        kept: dict[str, Any] = {}
        for part, dependents in _DEPENDENTS.items():
            old = getattr(self, part)
            if old is not None and normal_name(changes.get(part, old)) != normal_name(old):
                kept |= dict.fromkeys(dependents)
        if changes.keys() & {"queries", "epsilon"}:
            kept |= {"queries": None, "epsilon": None}
        if "total_steps" in changes:
            kept["iterations"] = None
        config = replace(self, **kept)
        for key, value in changes.items():
            if isinstance(value, dict):
                replaced = {normal_name(name) for name in value}
                old = (getattr(config, key) or {}).items()
                changes[key] = {k: v for k, v in old if normal_name(k) not in replaced} | value
        return replace(config, **changes)

    def given(self, *names: str) -> dict[str, Any]:
        """The named settings (by default all) that are not None."""
        names = names or tuple(setting.name for setting in fields(self))
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def _checked(settings: Mapping[Any, Any]) -> dict[str, Any]:
    """Settings with their keys spelled our way, `a.b: 1` nested, and their types checked."""
    checked: dict[str, Any] = {}
    version = CONFIG_FORMAT
    for key, value in settings.items():
        if normal_name(key) == "format":
            version = whole("format", value)
            if version > CONFIG_FORMAT:
                raise InputError(f"configuration format {value} is newer than ours; upgrade qrkhs")
            continue
        if key == "earlier":  # a run's former stages, which only `train` plays again
            continue
        name, _, inner = str(key).partition(".")
        if normal_name(name) == "out" and isinstance(value, int):
            value = str(value)
        ((name, value),) = checked_options(
            "run", Config, {name: {inner: value} if inner else value}
        ).items()
        if value is None:
            continue
        if name.endswith("_options"):
            if not isinstance(value, dict):
                raise InputError(f"{name} must be a mapping such as {{name: value}}, not {value!r}")
            value = checked.get(name, {}) | {str(k): v for k, v in value.items()}
        elif name == "discretise":
            value = _bits(value)
        elif name == "callbacks" and not isinstance(value, list):
            value = [value]
        checked[name] = value
    return upgraded(checked, version)


def _bits(value: Any) -> int | list[int]:
    """One number of bits, or one for each coordinate; a flag gives them as text."""
    if isinstance(value, str):
        words = [word.strip() for word in value.strip("[] ").split(",")]
        value = [int(word) if word.isdecimal() else word for word in words]
    each = [whole("discretise", x) for x in (value if isinstance(value, list | tuple) else [value])]
    return each[0] if len(set(each)) == 1 else each
