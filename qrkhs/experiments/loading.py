"""Loading the policy and the settings of a saved run."""

import os
from pathlib import Path
from typing import Any

import gymnasium
import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.compat.stored_settings import stored_settings
from qrkhs._core.errors import InputError, normal_name, warn
from qrkhs._core.imports import imports_allowed
from qrkhs._core.plain_data import PYTHON_OBJECT
from qrkhs._core.sampling import normal, seeded
from qrkhs._core.tensors import as_device
from qrkhs.envs import Environment, Rollouts
from qrkhs.envs.gym import normalisation
from qrkhs.envs.spaces import Spaces
from qrkhs.experiments.build import build_policy
from qrkhs.experiments.config import Config
from qrkhs.modules import Policy
from qrkhs.modules.resizing import load_state
from qrkhs.trainers.output import checkpoint, saved_spaces
from qrkhs.trainers.output.changes import fingerprint, same_fingerprint

_POLICY_PARTS = "kernel", "kernel_options", "policy_options"


def load_policy(
    run: str | os.PathLike[str],
    *,
    device: str | torch.device = "cpu",
    trust: bool = False,
    into: Policy | None = None,
    env: gymnasium.Env | None = None,
) -> Any:
    """Load the policy from a run folder or checkpoint file, without creating its environment.

    Args:
        run: the folder or file.
        device: the device to put the policy on.
        trust: if True, a policy or kernel class that the checkpoint names may be imported. An
            import runs code, so allow it only for files that you trust.
        into: a policy of the same structure as the saved one, to load the parameters into. It is
            needed if the policy has a part without a name, such as a network or a sum of kernels.
        env: the Gymnasium environment that the policy will act in. A warning says if its spaces
            are not the run's. Its normalising wrappers receive the run's statistics and stop
            updating them.
    """
    where = as_device(device)
    config, saved = open_run(Path(run).expanduser())
    spaces, state = saved_spaces.rebuild(saved, check_sizes=into is None), policy_state(saved)
    if into is None and PYTHON_OBJECT in repr(config.given(*_POLICY_PARTS)):
        raise InputError(
            "the policy has a part that was built in Python; build the policy again there "
            "and call load_policy(run, into=policy)"
        )
    with checkpoint.using("the saved policy cannot be rebuilt", "restore the run from a copy"):
        if into is None:
            with imports_allowed(trust), stored_settings():
                into = build_policy(config, _SpacesOnly(spaces))
        else:
            saved_spaces.check_fit(saved, into.spaces)
        load_state(into, state)
        is_normalised = any(part["kind"] == "obs_rms" for part in spaces.statistics or ())
    into.spaces.statistics = spaces.statistics
    if env is not None:
        normalisation.fix(env, spaces.statistics)
        saved_spaces.check_gym_fit(saved, env)
    elif is_normalised:
        warn(
            "this policy takes normalised observations; to give a new wrapper the run's "
            "statistics, call load_policy(run, env=the wrapped environment)"
        )
    return into.to(where)


def open_run(path: Path) -> tuple[Config, dict[str, Any]]:
    """Load the checkpoint at `path`, and return the run's settings and the whole checkpoint."""
    saved = checkpoint.load(path)
    config = Config().updated(saved["config"], path if path.is_dir() else path.parent)
    # Of a built-in policy's options, only this one sets a size that its spaces do not limit.
    layers = {normal_name(k): v for k, v in (config.policy_options or {}).items()}.get("layers")
    if normal_name(config.policy) == "reuploading" and isinstance(layers, int | float):
        most = checkpoint.find(path).stat().st_size
        limits.check_size("layers in the checkpoint", layers, most, "restore it from a copy")
    return config, saved


def policy_state(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the policy's state dict in the checkpoint `saved`."""
    state = saved["trainer"].get("policy")
    if not isinstance(state, dict):
        raise InputError("this is not a whole qrkhs checkpoint; restore it from a copy")
    return state


def check_environment(saved: dict[str, Any], env: Environment) -> None:
    """Warn if `env` is not the environment of the checkpoint `saved`, or refuse it if it must."""
    trained_on = saved.get("landmarks")  # the fingerprint's key in the checkpoint format
    with checkpoint.using():
        fits = saved_spaces.check_fit(saved, env.spaces, env)
        differs = fits and trained_on and not same_fingerprint(trained_on, fingerprint(env))
    if differs:
        warn(
            "the environment is not the one that the run was trained on, "
            "so these results may differ from the run's"
        )


class _SpacesOnly(Environment):
    """A placeholder environment, for building a policy whose tensors are then overwritten."""

    def __init__(self, spaces: Spaces) -> None:
        super().__init__(1.0, 1)
        self.spaces = spaces

    def typical_states(self) -> Tensor:
        if self.spaces.states is not None:
            return self.spaces.states
        return normal((2, self.spaces.state_dim), seeded("placeholder"), self.device)

    def rollout(
        self, policy: Any, episodes: int, generator: Generator, horizon: int | None = None
    ) -> Rollouts:
        raise InputError("a saved policy holds no environment; make one with make_env")
