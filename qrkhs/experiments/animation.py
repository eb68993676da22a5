"""An animated GIF of one episode of a policy, for `evaluate --gif`."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from PIL import Image
from torch import Generator

from qrkhs._core import files
from qrkhs._core.errors import InputError, first_line
from qrkhs.envs import Environment
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.envs.gym import ids as gym_ids
from qrkhs.envs.gym import normalisation, seeding
from qrkhs.envs.registry import TASKS, recipe_of
from qrkhs.modules import Policy

# Frames are skipped if they would be shorter than viewers can show (20 ms), or too many.
_MIN_FRAME_MS, _MAX_FRAMES = 20, 1000
_DEFAULT_FPS, _LAST_FRAME_MS = 30, 1000  # the GIF pauses on its last frame before it loops


def gif_path(file: str) -> Path:
    """Check the value of `--gif`, and return it as a path."""
    path = Path(file).expanduser()
    if path.suffix.lower() != ".gif" or path.is_dir():
        raise InputError(f"--gif takes the name of a file that ends in .gif, not {file!r}")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent} for the GIF; make it first")
    return path


def save_gif(env: Environment, policy: Policy, path: Path, generator: Generator) -> float:
    """Render one episode of `policy.act` to `path`, and return its undiscounted return.

    For a discretised task, the episode runs in the real task.
    """
    env = env.real if isinstance(env, GriddedMDP) else env
    rewards: list[float] = []
    with seeding.preserved(seeding.GLOBAL), _rendering_env(env) as task:
        normalisation.fix(task, policy.spaces.statistics)
        step_ms = 1000 / (task.metadata.get("render_fps") or _DEFAULT_FPS)
        stride = max(math.ceil(_MIN_FRAME_MS / step_ms), math.ceil(env.horizon / _MAX_FRAMES))
        steps = _episode(task, policy, env.horizon, generator, rewards)
        frames = [_frame(task) for t, last in enumerate(steps) if last or t % stride == 0]
    durations = [round(step_ms * stride, -1)] * (len(frames) - 1) + [_LAST_FRAME_MS]
    with files.atomic(path) as file:
        first, *rest = frames
        first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    return sum(rewards)


def _rendering_env(env: Environment) -> gymnasium.Env:
    """Create the Gymnasium environment behind `env` again, in the render mode "rgb_array"."""
    name, options = recipe_of(env) or (None, {})
    if name is None or name in TASKS.classes:
        what = name or "a table from a file"
        raise InputError(f"{what} cannot be drawn; --gif needs a Gymnasium id that renders")
    # Keep pygame from printing its banner, and from looking for a sound card and a screen.
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    options = options | {"max_episode_steps": env.horizon}
    with gym_ids.make(name, options) as plain:
        if "rgb_array" not in plain.metadata.get("render_modes", ()):
            raise InputError(f"{name} cannot be drawn; --gif needs the render mode 'rgb_array'")
    return gym_ids.make(name, options | {"render_mode": "rgb_array"})


def _episode(
    env: gymnasium.Env, policy: Policy, horizon: int, generator: Generator, rewards: list[float]
) -> Iterator[bool]:
    """Roll out one episode, and append its rewards to `rewards`.

    Yield after the reset and after each step, so that the caller can render. The yielded value is
    True after the last step.
    """
    seed = int(torch.randint(2**31, (), generator=generator))
    seeding.seed(seeding.find(env), seed)
    observation, _ = env.reset(seed=seed)
    done = False
    yield done
    while not done:
        action = policy.act(observation, generator=generator)
        observation, reward, terminated, truncated, _ = env.step(action)
        rewards.append(np.asarray(reward).item())
        done = terminated or truncated or len(rewards) == horizon
        yield done


def _frame(env: gymnasium.Env) -> Image.Image:
    """Render the current state as an image with a palette of 256 colours."""
    try:
        pixels: Any = env.render()
    except gymnasium.error.DependencyNotInstalled as error:
        advice = 'pip install "qrkhs[render]"' if "pygame" in str(error) else first_line(error)
        raise InputError(f"drawing this task needs a further package: {advice}") from None
    except Exception as error:  # graphics drivers fail in many ways
        mujoco = "mujoco" in type(env.unwrapped).__module__
        hint = "; without a screen, MuJoCo needs MUJOCO_GL=egl or osmesa" if mujoco else ""
        raise InputError(f"the environment failed to draw ({first_line(error)}){hint}") from error
    pixels = np.asarray(pixels)
    if pixels.ndim != 3 or pixels.shape[2] not in (3, 4) or pixels.dtype != np.uint8:
        returned = f"{pixels.dtype} of shape {list(pixels.shape)}"
        raise InputError(f"render gave {returned}; it must give uint8 [height, width, 3]")
    return Image.fromarray(pixels[..., :3]).quantize(method=Image.Quantize.FASTOCTREE)
