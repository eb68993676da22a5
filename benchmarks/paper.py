"""Compute the numbers and draw the figure of docs/paper.md.

python benchmarks/paper.py [totals] [bits] [learning]
"""

import sys
from pathlib import Path

import numpy as np
import torch

from qrkhs.envs import TabularMDP, make_env
from qrkhs.modules import make_policy
from qrkhs.trainers import CQRAC, CQRNAC, Reinforce
from qrkhs.trainers.output import figures
from qrkhs.trainers.output.styles import styles

FOLDER = Path(__file__).parent.parent / "docs" / "figures"
EPSILONS = np.logspace(-1, -5, 9)
SEEDS = 20
CRITICS = {"tabular": 1 / 2, "kernel-ridge": 1 / 4}  # the supplement allows a critic error ε^this
COLOURS = {name: line["color"] for name, line in styles(["qbounded", "mc"]).items()}


def one_estimate(critic, estimator, epsilon, seed):
    """Return the total queries, true error and estimation error of CQRAC's first gradient."""
    options = {"critic": critic, "rollouts": "match", "epsilon": epsilon, "seed": seed}
    trainer = CQRAC("state-control", None, estimator, **options)
    trainer.estimate(trainer.gradient_oracle())
    errors = (trainer.metrics[f"gradient/{name}"] for name in ("true_error", "error"))
    return trainer.queries, *errors


def totals():
    """Plot the true error against the total queries, including the critic's n₂ = n₁ episodes."""
    figure = figures.blank_figure(10, 4.2)
    panels = figures.add_axes(figure, 2, sharey=True)
    for axes, (critic, power) in zip(panels, CRITICS.items(), strict=True):
        for estimator, colour in COLOURS.items():
            found = [
                np.median([one_estimate(critic, estimator, e, s) for s in range(SEEDS)], 0)
                for e in EPSILONS
            ]
            queries, true, own = np.array(found).T
            slopes = [np.polyfit(np.log(queries), np.log(y), 1)[0] for y in (true, own)]
            print(
                f"{critic}, {estimator}: slope of the true error {slopes[0]:.2f}, of the "
                f"estimator's {slopes[1]:.2f}; at eps 1e-2 and 1e-4: true error {true[2]:.1e}, "
                f"{true[6]:.1e} from {queries[2]:.1e}, {queries[6]:.1e} queries"
            )
            axes.loglog(queries, true, "o-", color=colour, label=f"{estimator}: true error")
            rate = "1/n" if estimator == "qbounded" else "1/√n"
            label = f"{estimator}: ε, which the supplement has fall as {rate}"
            axes.loglog(queries, EPSILONS, "--", color=colour, label=label)
            if estimator == "qbounded":
                allowed = true[0] * (queries / queries[0]) ** -power
                label = f"the rate that it allows the critic, n^−{power:g}"
                axes.loglog(queries, allowed, label=label, **figures.REFERENCE)
        axes.set(title=f"CQRAC, {critic} critic", xlabel="total queries n = n₁ + n₂")
        figures.legend(axes)
    panels[0].set_ylabel("largest error of a coordinate of the gradient")
    figures.save(figure, FOLDER / "total_queries", ("png",))


def bits():
    """Print the bias that k-bit registers cause in REINFORCE's gradient, for a random policy."""
    generator, control = torch.Generator().manual_seed(0), make_env("state-control")
    rewards = torch.rand(4, 4, generator=generator, dtype=torch.float64)  # 0 and 1 round exactly
    env = TabularMDP(control.transitions, rewards, control.initial, 0.9, 3)
    policy = make_policy("softmax", env)
    policy.weights.data.normal_(generator=generator)
    for register in ("reward_bits", "gradient_bits"):
        errors = []
        for size in (2, 4, 8, 16):
            trainer = Reinforce(env, policy, "exact", **{register: size})
            trainer.estimate(trainer.gradient_oracle())
            errors.append(f"{size}: {trainer.metrics['gradient/true_error']:.1e}")
        print(register, *errors, sep=", ")
    print(f"largest coordinate: {Reinforce(env, policy).gradient_oracle().mean().abs().max():.1e}")


def fraction_of_gap(trainer):
    start = trainer.env.value(trainer.policy.probabilities()).item()
    return (trainer.fit().value - start) / (trainer.env.optimal_value() - start)


def learning():
    """Print the fraction of the gap to the optimum that the worst of three seeds closes."""
    fractions = [fraction_of_gap(CQRNAC("state-control", rollouts=0, seed=s)) for s in range(3)]
    print(f"cqrnac, rollouts=0: {min(fractions):.1%}")
    env = make_env("qubit-control", amplitudes=True)
    policies = (make_policy("gaussian", env, kernel="fidelity") for _ in range(3))
    fractions = [fraction_of_gap(CQRAC(env, policy, seed=s)) for s, policy in enumerate(policies)]
    print(f"cqrac on amplitudes: {min(fractions):.1%}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ["totals", "bits", "learning"]:
        {"totals": totals, "bits": bits, "learning": learning}[name]()
