"""`discretise`, which turns a continuous task into a finite MDP."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs._core.plain_data import PYTHON_OBJECT, plain
from qrkhs.envs.discretisation.function_source import FunctionSource, is_step_function
from qrkhs.envs.discretisation.gym_source import GymSource
from qrkhs.envs.discretisation.lattice import Lattice
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.envs.discretisation.source import Source
from qrkhs.envs.gym.task import GymTask
from qrkhs.envs.registry import make_env, record_recipe
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.transitions import check_horizon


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
    """Discretise a task into an exact, sparse `TabularMDP` on a grid of k-bit states and actions.

    Each action is taken once from each grid point s. The next state x = f(s, a) is then spread
    over the corners s′ of its grid cell, with multilinear weights as the probabilities:

        P(s′ | s, a) = Π_i (1 − |x_i − s′_i| / h_i),  where h_i is the cell's width in coordinate i.

    The table's states are the task's own observations. So a policy trained on the table can act in
    the real task, and a run reports its `real_value` there as well as its `value` on the table.

    Args:
        env: anything that `make_env` takes, provided that the unwrapped environment keeps its
            whole state in the attribute `state`, as the classic-control tasks do. It may also be
            a function `step(states, actions)` of float64 states [B, D], and of action indices [B]
            or vectors [B, m]. The function returns the next states [B, D], the rewards [B] and,
            if episodes can end, terminated [B].
        bits: the bits in each coordinate of the state, as one number or one for each. The default
            is 6, or fewer if that would give more than 2¹⁶ states.
        action_bits: the bits in each coordinate of a continuous action. Discrete actions are kept.
        gamma: the table's discount factor; by default the task's, which is normally 0.99.
        horizon: the table's horizon. The default is the task's time limit, but 150 for CartPole,
            100 for Pendulum and 200 for the other classic tasks. The real task keeps its own
            limit. For a function, this is the horizon of both, and the default is 100.
        ranges: (low, high) for each coordinate of the state, [D, 2]. States outside are clipped.
            They are required for a function. Otherwise they come from a preset for the classic
            tasks, from the bounds of the observation space, or from random rollouts.
        periodic: the indices of the coordinates that wrap round, such as angles.
        observe: a function from states [B, D] to observations [B, D′]. It is needed if the
            observation is neither the state nor the result of the environment's `_get_obs()`.
        samples: for random dynamics, the number of steps to draw from each state and action. The
            table is exact for those draws, which use a fixed seed.
        actions: for a function only: the number of actions, or (low, high) for each coordinate
            of a continuous action, [m, 2].
        start: for a function only: the first state [D], or several equally likely ones [n, D].
            The default is uniform over the ranges.

    Returns:
        The finite MDP. Its attribute `real` is the original task, `points` [S, D] holds the task's
        internal state at each grid point, and `bits` and `ranges` describe the grid.

    Examples:
        >>> def drift(states, actions):
        ...     return states + actions, -states[:, 0].abs()
        >>> table = discretise(drift, 3, 1, ranges=[(-1, 1)], actions=[(-0.1, 0.1)], horizon=5)
        >>> table.n_states, table.n_actions
        (8, 2)

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 2.5, assumes k-bit states and
        actions. This way of obtaining them from a continuous task is not in the paper.
    """
    action_bits = whole("action_bits", action_bits)
    n_samples = 1 if samples is None else whole("samples", samples)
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
        source = GymSource(_sampled_task(env), ranges, observe, samples is not None)
    lattice = Lattice(source.ranges, bits, source.periodic if periodic is None else periodic)
    horizon = horizon or source.horizon
    check_horizon(len(lattice), horizon)
    table = GriddedMDP(source, lattice, action_bits, n_samples, gamma or source.real.gamma, horizon)
    options = {"action_bits": action_bits, "ranges": lattice.ranges, "periodic": lattice.periodic}
    options |= {k: v for k, v in (("samples", samples), ("observe", observe)) if v is not None}
    record_recipe(table, *_recipe_of(source.real))
    table._grid_settings = {
        "discretise": lattice.bits[0] if len(set(lattice.bits)) == 1 else lattice.bits,
        "discretise_options": plain(options),
    }
    return table.to(source.real.device)


def _sampled_task(env: Any) -> GymTask:
    """Return `env` as a `GymTask`, and refuse any other kind of environment."""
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
    """Return the name and options that rebuild the real task.

    A run's setting `horizon` belongs to the table, so the real task's own time limit is stored
    among the options if it differs from the registered one.
    """
    if real._recipe is None:
        return PYTHON_OBJECT, {}
    name, options = real._recipe
    spec = gymnasium.registry.get(name.rpartition(":")[2])
    default_limit = spec is not None and spec.max_episode_steps == real.horizon
    return name, options if default_limit else options | {"max_episode_steps": real.horizon}
