"""The `evaluate` command: the value of a saved policy, and a plot of its actions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from qrkhs._core.imports import imports_allowed
from qrkhs._core.sampling import seeded
from qrkhs.envs import TabularMDP
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.experiments import animation, cli
from qrkhs.experiments.build import build_env
from qrkhs.experiments.loading import check_environment, load_policy, open_run
from qrkhs.experiments.policy_figure import policy_figure
from qrkhs.trainers import evaluate
from qrkhs.trainers.output import figures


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
