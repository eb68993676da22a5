"""One episode of a policy at work, as a GIF."""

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
from qrkhs.envs.gym import normalisation as normalising
from qrkhs.envs.gym import seeding as dice
from qrkhs.envs.recipe import recipe_of
from qrkhs.envs.registry import TASKS
from qrkhs.modules import Policy

# Viewers show no frame for less than this, so a faster task skips some; and so does a long one.
_LEAST_MILLISECONDS, _MOST_FRAMES = 20, 1000
_USUAL_FPS, _CLOSING_MILLISECONDS = 30, 1000


def gif_path(file: str) -> Path:
    """The checked value of `--gif`."""
    path = Path(file).expanduser()
    if path.suffix.lower() != ".gif" or path.is_dir():
        raise InputError(f"--gif takes the name of a file that ends in .gif, not {file!r}")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent} for the GIF; make it first")
    return path


def save_gif(env: Environment, policy: Policy, path: Path, generator: Generator) -> float:
    """Draw one episode of what `policy.act` does, and give its return. A grid shows its task."""
    env = env.real if isinstance(env, GriddedMDP) else env
    rewards: list[float] = []
    with dice.borrowed(dice.GLOBAL), _drawing(env) as shown:
        normalising.fix(shown, policy.spaces.statistics)
        step = 1000 / (shown.metadata.get("render_fps") or _USUAL_FPS)
        stride = max(math.ceil(_LEAST_MILLISECONDS / step), math.ceil(env.horizon / _MOST_FRAMES))
        moments = _episode(shown, policy, env.horizon, generator, rewards)
        frames = [_frame(shown) for t, last in enumerate(moments) if last or t % stride == 0]
    durations = [round(step * stride, -1)] * (len(frames) - 1) + [_CLOSING_MILLISECONDS]
    with files.atomic(path) as file:
        frames[0].save(
            file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
        )
    return sum(rewards)


def _drawing(env: Environment) -> gymnasium.Env:
    """The environment, made again so that it draws."""
    name, options = recipe_of(env) or (None, {})
    if name is None or name in TASKS.classes:
        what = name or "a table from a file"
        raise InputError(f"{what} cannot be drawn; --gif needs a Gymnasium id that renders")
    # pygame would greet, and look for a sound card and a screen.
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
    """Pause at the start and after each step, saying if it is the last. `rewards` is filled."""
    seed = int(torch.randint(2**31, (), generator=generator))
    dice.seed(dice.find(env), seed)
    (observation, _), over = env.reset(seed=seed), False
    yield over
    while not over:
        observation, reward, *ends, _ = env.step(policy.act(observation, generator=generator))
        rewards.append(np.asarray(reward).item())
        over = any(ends) or len(rewards) == horizon
        yield over


def _frame(env: gymnasium.Env) -> Image.Image:
    try:
        pixels: Any = env.render()
    except gymnasium.error.DependencyNotInstalled as error:
        mend = 'pip install "qrkhs[render]"' if "pygame" in str(error) else first_line(error)
        raise InputError(f"drawing this task needs a further package: {mend}") from None
    except Exception as error:  # graphics drivers fail in many ways
        hint = "; without a screen, MuJoCo needs MUJOCO_GL=egl or osmesa"
        hint *= "mujoco" in type(env.unwrapped).__module__
        raise InputError(f"the environment failed to draw ({first_line(error)}){hint}") from error
    pixels = np.asarray(pixels)
    if pixels.ndim != 3 or pixels.shape[2] not in (3, 4) or pixels.dtype != np.uint8:
        raise InputError(
            f"render gave {pixels.dtype} of shape {list(pixels.shape)}; it must give uint8 "
            "[height, width, 3]"
        )
    return Image.fromarray(pixels[..., :3]).quantize(method=Image.Quantize.FASTOCTREE)
