"""Make the tables and figures of docs/verdict.md. Each row is one call of `compare`.

python benchmarks/verdict.py [tasks] [scaling] [algorithms] [numerical]

It resumes from its output folder (see --help), so delete that after changing the code.
"""

import argparse
from pathlib import Path

from results import row

from qrkhs.experiments import compare
from qrkhs.experiments.comparison.figures import draw_series, draw_totals
from qrkhs.experiments.comparison.verdict import judge, number
from qrkhs.trainers.output import figures

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
ESTIMATORS = ("mc", "qadaptive", "qbounded")
SIZES = {"lock": {"length": [8, 12, 16, 20, 24]}, "faint": {"gap": [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]}}
TASKS = [
    ("lock", {"length": 20}),
    ("faint", {"gap": 1e-3}),
    ("state-control", {}),
    ("FrozenLake-v1", {}),
]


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
        draw_totals(ax, comparison)
        ax.set_title(task_name(*task).replace("`", ""))
    figures.save(figure, FIGURES / "verdict", ("png",))


def scaling(bench):
    figure, axes = figures.new_figure(2, width=4.8)
    for ax, (task, vary) in zip(axes, SIZES.items(), strict=True):
        found = bench.compare(
            "scaling", task, {}, "reinforce", ESTIMATORS, policy="softmax", vary=vary
        )
        series = found.series
        row(
            f"`{task}`: {series.name}", *(f"{step.value:g}" for step in series.steps), "slope [95%]"
        )
        for name, fit in series.slopes.items():
            totals = (step.estimators[name].queries for step in series.steps)
            cells = (number(total) if total else "-" for total in totals)
            row(f"`{name}`", *cells, f"{fit.slope:.2f} [{fit.low:.2f}, {fit.high:.2f}]")
        draw_series(ax, series)
        ax.set_title(task)
    figures.save(figure, FIGURES / "scaling", ("png",))


def pair(bench, env, options, algo, names=("mc", "qbounded"), **settings):
    found = bench.compare("pairs", env, options, algo, names, **settings)
    cells = (cell(found.estimators[name]) for name in names for cell in (total, setting))
    row(task_name(env, options), f"`{algo}`", *cells, outcome(found, *names))


def algorithms(bench):
    """Compare the actor-critics. DCQRAC needs actions that are vectors, as in state control."""
    row("task", "algorithm", "`mc`", "setting", "`qbounded`", "setting", "fewer queries")
    for algo in ("cqrac", "dcqrac", "cqrnac"):
        pair(bench, "state-control", {}, algo)
    for env, options in [("lock", {"length": 8}), ("faint", {"gap": 1e-3})]:
        for algo in ("cqrac", "cqrnac"):
            pair(bench, env, options, algo)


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
    run_parts(__doc__, (tasks, scaling, algorithms, numerical))
