"""Make the figures in docs/figures/, and print the numbers that the docs quote from them.

python benchmarks/figures.py [errors] [returns] [learning]
"""

import sys
from pathlib import Path

import numpy as np
import torch
from results import in_parallel, row

from qrkhs.envs import make_env
from qrkhs.estimators import error_curves
from qrkhs.experiments.sweeps.report import draw_band
from qrkhs.modules import make_policy
from qrkhs.oracles import FiniteOracle, ReinforceOracle, ReturnOracle, ValueOracle
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, NumericalGradient, Reinforce
from qrkhs.trainers.output import figures

FOLDER = Path(__file__).parent.parent / "docs" / "figures"
MEANS = ["mc", "qbounded", "qwindowed", "qestimator", "ae", "iae", "mlae", "median-of-means"]


def kronecker():
    env = make_env("state-control")
    return env, make_policy("kronecker", env, simulator="closed-form")


def errors():
    generator, budgets = torch.Generator().manual_seed(0), np.logspace(2.5, 9, 14).round()
    values = torch.cat([torch.randn(1000, 4, generator=generator), torch.full((1, 4), 1000.0)])
    outlier = FiniteOracle([(1 - 1e-6) / 1000] * 1000 + [1e-6], values)
    panels = {
        "REINFORCE on state control": (ReinforceOracle(*kronecker()), MEANS),
        "a rare outlier": (outlier, MEANS[:4]),
        "numerical gradient": (ValueOracle(*kronecker()), ["central-difference", "qgradient"]),
    }
    measured = {}
    for title, (oracle, names) in panels.items():
        curves = measured[title] = error_curves(oracle, names, budgets, 400, generator=generator)
        print(title, "- largest emulation error", max(r["emulation_error"] for r in curves.rows))
        for name, found in curves.summary().items():
            p95 = dict(zip(curves.budgets, np.quantile(curves.errors[name], 0.95, 1), strict=True))
            row(name, *(f"{p95[10**k]:.1e}" for k in (3, 4, 6, 9)), found)
    for stem, titles in (("errors", list(panels)[:1]), ("more_errors", list(panels)[1:])):
        figure, axes = figures.new_figure(len(titles), width=6.4 if len(titles) == 1 else 4.8)
        for ax, title in zip(axes, titles, strict=True):
            figures.draw_curves(ax, measured[title])
            ax.set_title(title)
        figures.save(figure, FOLDER / stem, ("png",))


def returns():
    """The paper's Figure 1: the worst of 100 estimates of the value, averaged over 5 policies."""
    generator, budgets = torch.Generator().manual_seed(0), np.logspace(2, 7, 11).round()
    names, runs = ["mc", "qbounded", "qwindowed", "ae", "iae"], []
    for _ in range(5):
        env, policy = kronecker()
        policy.weights.data.uniform_(0, torch.pi, generator=generator)
        runs.append(
            error_curves(ReturnOracle(env, policy), names, budgets, 100, generator=generator)
        )
    figure, (ax,) = figures.new_figure()
    for index, name in enumerate(names):
        worst = np.mean([run.errors[name].max(1) for run in runs], 0)
        ax.loglog(budgets, worst, label=name, marker=".", **figures.style(index))
    ax.set(xlabel="queries", ylabel="largest error of the value in 100 estimates")
    ax.legend(frameon=False)
    figures.save(figure, FOLDER / "returns", ("png",))


def history(kind, task, queries, estimator, seed):
    options = {"rollouts": 200} if hasattr(kind, "update_critic") else {}
    policy = "kronecker" if kind is NumericalGradient else "gaussian"
    trainer = kind(task, policy, estimator, queries=queries, seed=seed, **options)
    trainer.fit(50)
    return trainer.history


def learning():
    figure, axes = figures.new_figure(5, 2, width=3.0)
    kinds = (Reinforce, CQRAC, DCQRAC, CQRNAC, NumericalGradient)
    for line, (task, queries) in enumerate([("state-control", 2000), ("qubit-control", 50_000)]):
        optimum = make_env(task).optimal_value()
        for kind, ax in zip(kinds, axes[5 * line :], strict=False):
            names = ["central-difference", "qgradient"] if kind is NumericalGradient else MEANS[:3]
            if line and kind is NumericalGradient:
                ax.set_visible(False)
                continue
            cases = [(kind, task, queries, name) for name in names]
            for index, (case, runs) in enumerate(in_parallel(history, cases, 5)):
                draw_band(ax, runs, "train/queries", case[-1], index)
                row(
                    *case, *(f"{np.mean([r[i]['train/value'] for r in runs]):.3f}" for i in (9, -1))
                )
            ax.axhline(optimum, color="grey", linestyle=":")
            ax.set(xscale="log", xlabel="total queries", title=f"{kind.__name__}\n{task}")
            ax.legend(frameon=False, fontsize=8)
            ax.sharey(axes[5 * line])
        axes[5 * line].set_ylabel("value: mean ± standard error")
    figures.save(figure, FOLDER / "learning", ("png",))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or ["errors", "returns", "learning"]:
        {"errors": errors, "returns": returns, "learning": learning}[name]()
