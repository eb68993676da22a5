"""The `evaluate` command: the value of a saved policy, and a plot of its actions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from qrkhs._core.imports import imports_allowed
from qrkhs._core.sampling import seeded
from qrkhs.envs import TabularMDP
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.experiments import animation, cli
from qrkhs.experiments.build import build_env
from qrkhs.experiments.loading import check_environment, load_policy, open_run
from qrkhs.modules import Policy
from qrkhs.trainers import evaluate
from qrkhs.trainers.output import figures

_PLOT_POINTS = 60  # along each axis of a continuous state space


def report(args: Any) -> None:
    """Print a saved policy's value, and plot the policy if states have one or two dimensions."""
    run = Path(args.run).expanduser()
    gif = None if args.gif is None else animation.gif_path(args.gif)
    config, saved = open_run(run)
    policy = load_policy(run, device=args.device, trust=args.trust)
    with imports_allowed(args.trust):
        env = build_env(replace(config, device=args.device))
    check_environment(saved, env)
    seed = config.seed if args.seed is None else args.seed
    gif_return = gif and animation.save_gif(env, policy, gif, seeded("animation", seed))
    result = evaluate(env, policy, seeded("evaluation", seed), args.episodes)
    table: dict[str, Any] = {"value": result.value}
    table["95% interval"] = f"[{result.low:.5g}, {result.high:.5g}]"
    if isinstance(env, TabularMDP):
        table |= {"from": "dynamic programming, exactly", "optimal value": env.optimal_value()}
    else:
        table["from"] = f"the undiscounted returns of {args.episodes} greedy episodes"
    if isinstance(env, GriddedMDP):
        real = evaluate(env.real, policy, seeded("evaluation", seed), args.episodes)
        table["real value"] = real.value
        table["its 95% interval"] = f"[{real.low:.5g}, {real.high:.5g}]"
    if gif is not None:
        table["animation"] = f"{gif}, an episode with the return {gif_return:.5g}"
    if policy.spaces.state_dim <= 2:
        stem = figures.free_stem((run if run.is_dir() else run.parent) / "policy")
        figures.save(policy_figure(policy, env.typical_states()), stem, ("png",))
        table["picture"] = f"{stem}.png"
    cli.print_pairs(table)


@torch.no_grad()
def policy_figure(policy: Policy, typical: Tensor) -> Any:
    """Plot the policy's mean action or action probabilities against the state.

    A continuous state space is plotted over the range of the centres and the `typical` states.
    """
    spaces, states = policy.spaces, policy.spaces.states
    if states is None:
        seen = torch.cat([typical, getattr(policy, "centres", typical)])
        sides = [torch.linspace(x.min(), x.max(), _PLOT_POINTS).to(x) for x in seen.T]
        states = torch.cartesian_prod(*sides).view(-1, spaces.state_dim)
    outputs = policy(states)
    if spaces.actions is None:
        outputs = spaces.action_vectors(outputs)
    elif spaces.vector_actions:
        outputs = outputs @ spaces.actions
    points, outputs = states.cpu().numpy(), outputs.cpu().numpy()
    figure, (ax,) = figures.new_figure()
    ax.set(xlabel="state[0]", ylabel="state[1]")
    if spaces.state_dim == 1:
        order = points[:, 0].argsort()
        label = "action[{}]" if spaces.vector_actions else "action {}"
        for i, column in enumerate(outputs[order].T):
            ax.plot(points[order], column, label=label.format(i), marker=".", **figures.style(i))
        ax.set_ylabel("mean action" if spaces.vector_actions else "probability")
        figures.legend(ax, fontsize=8)
    elif spaces.vector_actions and outputs.shape[1] >= 2:
        ax.scatter(*points.T, s=4, color="grey")
        ax.quiver(*points.T, *outputs.T[:2], angles="xy", color=figures.style(1)["color"])
        ax.set_title("mean action")
        ax.margins(0.15)
    else:
        _colour_map(figure, ax, points, outputs, spaces.vector_actions)
    return figure


def _colour_map(figure: Any, ax: Any, points: Any, outputs: Any, vector: bool) -> None:
    """Colour each two-dimensional state by its scalar mean action or its most likely action."""
    from matplotlib import colormaps

    marks = {"s": min(600, 30_000 / len(points)), "marker": "s", "linewidths": 0}
    if vector:
        drawn = ax.scatter(*points.T, c=outputs[:, 0], cmap="coolwarm", **marks)
        figure.colorbar(drawn, label="mean action")
    else:
        count = outputs.shape[1]
        colours = colormaps["viridis"].resampled(count)
        marks |= {"cmap": colours, "vmin": -0.5, "vmax": count - 0.5}
        drawn = ax.scatter(*points.T, c=outputs.argmax(1), **marks)
        figure.colorbar(drawn, label="most likely action", ticks=range(0, count, 1 + count // 16))
    ax.margins(0.6 / len(points) ** 0.5)
    ax.grid(False)
