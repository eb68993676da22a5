"""The paper's experiment (Figure 6): central differences on the 15-qubit state-control circuit.

python examples/paper_experiment.py --out runs/paper
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qrkhs.envs import make_env
from qrkhs.estimators import CentralDifference
from qrkhs.modules import KroneckerPolicy
from qrkhs.trainers import NumericalGradient

PRECISIONS = {"high": (6, 1000), "low": (1, 50)}  # the order m, and the shots for each point
COLOUR, DASHES = "#8C510A", {"high": "-", "low": "--"}  # the colour of central differences


def learning_curve(parametrisation, precision, step, seed, iterations):
    env, (order, shots) = make_env("state-control"), PRECISIONS[precision]
    policy = KroneckerPolicy(env, parametrisation=parametrisation, margin=0)
    start = env.value(policy.probabilities()).item()
    trainer = NumericalGradient(
        env,
        policy,
        CentralDifference(order, step, shots),
        lr=0.1,
        lr_decay=0.998,
        whole_circuit=True,
        seed=seed,
    )
    trainer.fit(iterations)
    return [start] + [row["train/value"] for row in trainer.history]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="the output folder")
    parser.add_argument("--iterations", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--step", type=float, default=0.2, help="the central-difference step h")
    args = parser.parse_args()
    figure = Figure((9, 3.6), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, parametrisation in zip(axes, ("probability", "angle"), strict=True):
        for precision, (order, shots) in PRECISIONS.items():
            runs = [
                learning_curve(parametrisation, precision, args.step, seed, args.iterations)
                for seed in range(args.seeds)
            ]
            mean, error = np.mean(runs, 0), np.std(runs, 0, ddof=1) / len(runs) ** 0.5
            label = f"{precision} precision: m = {order}, {shots:,} shots"
            ax.plot(mean, DASHES[precision], color=COLOUR, label=label)
            ax.fill_between(
                range(len(mean)), mean - error, mean + error, color=COLOUR, alpha=0.2, lw=0
            )
            early = min(10, args.iterations)
            print(
                f"{parametrisation}, {precision}: {mean[early]:.3f} ± {error[early]:.3f} after "
                f"{early} iterations, {mean[-1]:.3f} ± {error[-1]:.3f} at the end"
            )
        ax.axhline(make_env().optimal_value(), color="grey", linestyle=":", label="optimum")
        ax.set(title=f"{parametrisation} parametrisation", xlabel="iteration")
    axes[0].set_ylabel("exact value: mean ± standard error")
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, frameon=False, loc="outside lower center", ncols=3)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "paper_experiment.png", dpi=130)


if __name__ == "__main__":
    main()
