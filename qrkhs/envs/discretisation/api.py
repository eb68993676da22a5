"""`discretise`: from a real task to its table."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs._core.registry import PYTHON_OBJECT, plain
from qrkhs.envs.discretisation.function_source import FunctionSource, is_step_function
from qrkhs.envs.discretisation.gym_source import SettableSource
from qrkhs.envs.discretisation.lattice import Lattice
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.envs.discretisation.source import Source
from qrkhs.envs.gym.task import GymTask
from qrkhs.envs.recipe import record
from qrkhs.envs.registry import make_env
from qrkhs.envs.tabular.mdp import TabularMDP


def discretise(
    env: Any,
    bits: int | Sequence[int] | None = None,
    action_bits: int = 3,
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    ranges: Any = None,
    periodic: Sequence[int] | None = None,
    observe: Callable[[Tensor], Any] | None = None,
    samples: int | None = None,
    actions: Any = None,
    start: Any = None,
) -> GriddedMDP:
    """A real task as an exact, sparse `TabularMDP` on a grid of k-bit states and actions.

    Each action is taken once from each point of the grid, and the next state is spread over the
    corners of its cell by multilinear weights. The table's states are the task's observations, so
    a policy trained on it acts on the real task, and a run reports `real_value` beside `value`.

    Args:
        env: whatever `make_env` takes, if the unwrapped environment keeps its whole state in the
            attribute `state`, as the classic-control tasks do. Or a function `step(states,
            actions)` of float64 tensors [B, D], and numbers [B] or vectors [B, m]. It returns the
            next states [B, D], the rewards [B] and, if episodes can end, terminated [B].
        bits: of each coordinate of the state, as one number or one for each. By default 6, or as
            many as give at most 2¹⁶ states.
        action_bits: of each coordinate of a continuous action. Discrete actions stay as they are.
        gamma: the table's discount; by default the task's, which is 0.99.
        horizon: the table's; by default the task's time limit, but 150 for CartPole, 100 for
            Pendulum and 200 for the other classic tasks. The real task keeps its own limit. For
            a function it is that of both, and by default 100.
        ranges: (low, high) for each coordinate of the state, [D, 2]. A state beyond them is moved
            to their end. A function needs them. Otherwise they come from the classic task, the
            bounds of the observations, or random play.
        periodic: the numbers of the coordinates that wrap round, such as angles.
        observe: from states [B, D] to observations [B, D′], where those are neither the state nor
            what the environment's method `_get_obs()` gives.
        samples: if steps are random, how many to draw from each state and action. The table is
            exact for those draws, which have a fixed seed.
        actions: for a function: their number, or (low, high) for each coordinate, [m, 2].
        start: for a function: the first state [D], or equally likely ones [n, D]. By default it
            is uniform over the ranges.

    Returns:
        The table. Its `real` is the task itself, its `points` [S, D] are the task's states at the
        table's, and its `bits` and `ranges` describe the grid.

    >>> def drift(states, actions):
    ...     return states + actions, -states[:, 0].abs()
    >>> table = discretise(drift, 3, 1, ranges=[(-1, 1)], actions=[(-0.1, 0.1)], horizon=5)
    >>> table.n_states, table.n_actions
    (8, 2)
    """
    action_bits = whole("action_bits", action_bits)
    count = 1 if samples is None else whole("samples", samples)
    gamma = None if gamma is None else within("gamma", gamma, "(0, 1]")
    horizon = None if horizon is None else whole("horizon", horizon, 1, limits.HORIZON)
    if observe is not None and not callable(observe):
        raise InputError("observe must be a function from states [B, D] to observations")
    source: Source
    if is_step_function(env):
        source = FunctionSource(env, ranges, actions, start, observe, horizon, samples is not None)
    elif actions is not None or start is not None:
        raise InputError("actions and start go with a step function; an environment has its own")
    else:
        source = SettableSource(_played(env), ranges, observe, samples is not None)
    lattice = Lattice(source.ranges, bits, source.periodic if periodic is None else periodic)
    horizon = horizon or source.horizon
    limits.check_size(
        "states × horizon", len(lattice) * horizon, limits.ENTRIES, "shorten the horizon"
    )
    table = GriddedMDP(source, lattice, action_bits, count, gamma or source.real.gamma, horizon)
    options = {"action_bits": action_bits, "ranges": lattice.ranges, "periodic": lattice.periodic}
    options |= {k: v for k, v in (("samples", samples), ("observe", observe)) if v is not None}
    record(table, *_recipe_of(source.real))
    table._grid_settings = {
        "discretise": lattice.bits[0] if len(set(lattice.bits)) == 1 else lattice.bits,
        "discretise_options": plain(options),
    }
    return table.to(source.real.device)


def _played(env: Any) -> GymTask:
    task = make_env(env)
    if isinstance(task, TabularMDP):
        raise InputError("this task is a finite MDP already, so leave discretise out")
    if not isinstance(task, GymTask):
        raise InputError(
            f"the state of a {type(task).__name__} cannot be set; give discretise a Gymnasium "
            "environment, or a function of states and actions"
        )
    return task


def _recipe_of(real: GymTask) -> tuple[str, dict[str, Any]]:
    """What makes the real task again. The setting `horizon` is the table's, so not its limit."""
    if real._recipe is None:
        return PYTHON_OBJECT, {}
    name, options = real._recipe
    spec = gymnasium.registry.get(name.rpartition(":")[2])
    usual = spec is not None and spec.max_episode_steps == real.horizon
    return name, options if usual else options | {"max_episode_steps": real.horizon}
