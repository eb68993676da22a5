"""Loading the policy and the settings of a saved run."""

import os
from pathlib import Path
from typing import Any

import gymnasium
import torch
from torch import Generator, Tensor

from qrkhs._core.compat.stored_settings import stored_settings
from qrkhs._core.errors import InputError, first_line, warn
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
from qrkhs.trainers.output import checkpoint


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
        env: the Gymnasium environment that the policy will act in, if the run used normalising
            wrappers. The wrappers of `env` receive the run's statistics and stop updating them.
    """
    where = as_device(device)
    config, saved = open_run(Path(run).expanduser())
    try:
        spaces, state = Spaces(**saved["spaces"]), saved["trainer"]["policy"]
    except (KeyError, TypeError) as error:
        raise InputError(f"{run} is not a whole qrkhs checkpoint ({first_line(error)})") from None
    if into is None:
        if PYTHON_OBJECT in repr(config.given("kernel", "kernel_options", "policy_options")):
            raise InputError(
                "the policy has a part that was built in Python; build the policy again there "
                "and call load_policy(run, into=policy)"
            )
        with imports_allowed(trust), stored_settings():
            into = build_policy(config, _SpacesOnly(spaces))
    load_state(into, state)
    into.spaces.statistics = spaces.statistics
    if env is not None:
        normalisation.fix(env, spaces.statistics)
    elif any(part["kind"] == "obs_rms" for part in spaces.statistics or ()):
        warn(
            "this policy takes normalised observations; to give a new wrapper the run's "
            "statistics, call load_policy(run, env=the wrapped environment)"
        )
    return into.to(where)


def open_run(path: Path) -> tuple[Config, dict[str, Any]]:
    """Load the checkpoint at `path`, and return the run's settings and the whole checkpoint."""
    saved = checkpoint.load(path)
    return Config().updated(saved["config"], path if path.is_dir() else path.parent), saved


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
