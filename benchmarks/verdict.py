"""Make the tables and figures of docs/verdict.md. Each row is one call of `compare`.

python benchmarks/verdict.py [tasks] [scaling] [algorithms] [control] [signals] [numerical]

It resumes from its output folder (see --help), so delete that after changing the code.
"""

import argparse
from pathlib import Path

import numpy as np
from results import row
from scipy import stats

from qrkhs.experiments import compare
from qrkhs.experiments.comparison.report import draw_comparison
from qrkhs.experiments.comparison.verdict import judge, number
from qrkhs.trainers.output import figures

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
ESTIMATORS = ("mc", "qadaptive", "qbounded")
ALGORITHMS = ("reinforce", "cqrac", "dcqrac", "cqrnac")
LENGTHS = (8, 12, 16, 20, 24)
GAPS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
TASKS = [
    ("lock", {"length": 20}),
    ("faint", {"gap": 1e-3}),
    ("state-control", {}),
    ("FrozenLake-v1", {}),
]
# There are many comparisons of the other algorithms, so they use fewer seeds and shorter runs.
LIGHT = {"seeds": 20, "tuning_seeds": 10, "iterations": 100}


class Bench:
    """Runs comparisons on `workers` processes, each in its own subfolder of `out`."""

    def __init__(self, out, workers):
        self.out, self.workers = out, workers

    def compare(self, kind, env, options, algo, estimators, **settings):
        name = "-".join([algo, env, *(f"{value:g}" for value in options.values())])
        return compare(
            env,
            algo,
            estimators,
            env_options=options or None,
            out=self.out / kind / name,
            workers=self.workers,
            progress=True,
            **settings,
        )

    def tabular(self, env, options, estimators=ESTIMATORS):
        return self.compare("tabular", env, options, "reinforce", estimators, policy="softmax")


def task_name(env, options):
    return ", ".join([f"`{env}`", *(f"{key} {value:g}" for key, value in options.items())])


def total(found):
    if found.queries is None:
        return f"not reached ({found.solved:.0%} within {number(found.cap)})"
    high = f"over {number(found.cap)}" if found.high is None else number(found.high)
    return f"{number(found.queries)} [{number(found.low)}, {high}]"


def setting(found):
    options = (f"{k.rpartition('.')[2]} {v}" for k, v in found.options.items() if v is not None)
    return ", ".join([f"{number(found.budget)} × {found.iterations}", f"lr {found.lr:g}", *options])


def outcome(comparison, classical, quantum):
    verdict = judge({name: comparison.estimators[name] for name in (classical, quantum)})
    if verdict.factor is None:
        return f"`{verdict.winner}`" if verdict.winner else "neither"
    high = "?" if verdict.high is None else number(verdict.high)
    factor = f"{number(verdict.factor)} [{number(verdict.low)}, {high}]"
    return f"`{verdict.best}`, {factor}" + ("" if verdict.winner else ": not significant")


def tasks(bench):
    found = [bench.tabular(*task) for task in TASKS]
    figure, axes = figures.new_figure(2, 2, width=5.0)
    row("task", "estimator", "total", "budget × iterations, setting", "depth", "against `mc`")
    for task, comparison, ax in zip(TASKS, found, axes, strict=True):
        for name, result in comparison.estimators.items():
            against = "" if name == "mc" else outcome(comparison, "mc", name)
            cells = total(result), setting(result), number(result.depth), against
            row(task_name(*task), f"`{name}`", *cells)
        draw_comparison(ax, comparison)
        ax.set_ylabel(f"value on {task_name(*task).replace('`', '')}")
    figures.save(figure, FIGURES / "verdict", ("png",))


def scaling(bench):
    locks = [bench.tabular("lock", {"length": length}) for length in LENGTHS]
    faints = [bench.tabular("faint", {"gap": gap}) for gap in GAPS]
    figure, axes = figures.new_figure(2, width=4.8)
    panels = [
        ("lock", "length", np.array(LENGTHS), np.log(2) * np.array(LENGTHS), locks),
        ("faint", "1 / gap", 1 / np.array(GAPS), -np.log(GAPS), faints),
    ]
    for ax, (task, label, x, logs, comparisons) in zip(axes, panels, strict=True):
        row(task, *(f"{value:g}" for value in x), "slope [95%]")
        for index, name in enumerate(ESTIMATORS):
            results = [comparison.estimators[name] for comparison in comparisons]
            y, low, high = np.array(
                [[r.queries, r.low, r.high or r.cap] for r in results], dtype=float
            ).T
            solved = np.isfinite(y)
            fit = stats.linregress(logs[solved], np.log(y[solved]))
            half_width = stats.t.ppf(0.975, solved.sum() - 2) * fit.stderr
            cells = (
                f"{number(r.queries)} ({number(r.budget)})" if r.queries else "-" for r in results
            )
            row(f"`{name}`", *cells, f"{fit.slope:.2f} ± {half_width:.2f}")
            line = figures.style(index)
            ax.errorbar(x, y, [y - low, high - y], fmt="o", ms=4, color=line["color"])
            fitted = np.exp(fit.intercept + fit.slope * logs)
            ax.plot(x, fitted, label=f"{name}: slope {fit.slope:.2f}", **line)
        ax.set(title=task, xlabel=label, ylabel="total queries to solve it", yscale="log")
        ax.legend(frameon=False, fontsize=9)
    axes[0].set(xticks=LENGTHS, xlabel="length (slopes are against 2^length)")
    axes[1].set_xscale("log")
    figures.save(figure, FIGURES / "scaling", ("png",))


def pair(bench, env, options, algo, names, **settings):
    found = bench.compare("light", env, options, algo, names, **LIGHT | settings)
    cells = (cell(found.estimators[name]) for name in names for cell in (total, setting))
    row(task_name(env, options), f"`{algo}`", *cells, outcome(found, *names))


def algorithms(bench):
    row("task", "algorithm", "`mc`", "setting", "`qbounded`", "setting", "fewer queries")
    for algo in ALGORITHMS:
        grid = None if algo == "reinforce" else {"algo_options.rollouts": [100, 10, 1000]}
        pair(bench, "state-control", {}, algo, ("mc", "qbounded"), grid=grid)


def signals(bench):
    """Compare the actor-critics on a weak and a rare reward, except DCQRAC (no vector actions)."""
    row("task", "algorithm", "`mc`", "setting", "`qbounded`", "setting", "fewer queries")
    tasks = [("lock", {"length": 8}, [1000, 100]), ("faint", {"gap": 0.03}, [10_000, 100])]
    for env, options, rollouts in tasks:
        for algo in ("cqrac", "cqrnac"):
            grid = {"algo_options.rollouts": rollouts}
            pair(bench, env, options, algo, ("mc", "qbounded"), grid=grid, iterations=30)


def control(bench):
    """Compare on the two large tasks, with an easier target and fewer settings to tune."""
    row("task", "algorithm", "`mc`", "setting", "`qbounded`", "setting", "fewer queries")
    for env in ("qubit-control", "point-mass"):
        for algo in ALGORITHMS:
            fixed = {"baseline": "value"} if algo == "reinforce" else {"rollouts": 100}
            fixed |= {"kl": 0.15} if algo == "cqrnac" else {}
            shorter = {"reach": 0.7, "iterations": 40, "seeds": 10, "tuning_seeds": 5}
            pair(bench, env, {}, algo, ("mc", "qbounded"), algo_options=fixed, **shorter)


def numerical(bench):
    names = "central-difference", "qgradient"
    row(
        "task", "algorithm", f"`{names[0]}`", "setting", f"`{names[1]}`", "setting", "fewer queries"
    )
    pair(bench, "state-control", {}, "numerical", names, simulator="closed-form")


def run_parts(doc, functions, out=Path("runs/verdict")):
    """Parse the command line, and call the `functions` that it names (or all) with a `Bench`."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"by default all of {', '.join(parts)}")
    parser.add_argument("--workers", type=int, help="by default one for each core")
    parser.add_argument("--out", type=Path, default=out)
    args = parser.parse_args()
    for name in args.parts or parts:
        parts[name](Bench(args.out, args.workers))
        print()


if __name__ == "__main__":
    run_parts(__doc__, (tasks, scaling, algorithms, control, signals, numerical))
