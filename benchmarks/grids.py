"""Make the tables of docs/grids.md, and those on grids and `reuploading` in docs/verdict.md.

python benchmarks/grids.py [real] [others] [queries] [steps] [policies] [--workers N] [--out DIR]

The comparisons resume from the output folder, so delete it after changing the code.
"""

import statistics
import time
from pathlib import Path

import torch
from results import row
from verdict import FIGURES, outcome, run_parts, setting, total

from qrkhs.envs import discretise, make_env
from qrkhs.experiments import compare
from qrkhs.experiments.comparison.figures import comparison_figure
from qrkhs.modules import make_policy
from qrkhs.trainers import CQRNAC, Reinforce, evaluate
from qrkhs.trainers.output import figures

SEEDS = range(5)
# Each run on these grids takes seconds, so we use few seeds and tune only CQRNAC's budget.
NATURAL = {
    "algo": "cqrnac",
    "algo_options": {"rollouts": 100, "kl": 0.05},
    "lr": 1,
    "iterations": 60,
    "seeds": 5,
    "tuning_seeds": 2,
}
COMPARISONS = {
    "MountainCar-v0": {
        "discretise": 7,
        "algo": "reinforce",
        "policy_options": {"centres": 36},
        "algo_options": {"baseline": "usual"},
        "estimators": ["qadaptive", "mc"],
        "fix": {"mc.queries": 3e5},
        "lr": 0.15,
        "reach": 0.1,
        "iterations": 1500,
        "seeds": 10,
        "tuning_seeds": 4,
    },
    "Pendulum-v1": NATURAL
    | {"discretise": 6, "policy_options": {"centres": 32}, "estimators": ["mc", "qbounded"]},
    "CartPole-v1": NATURAL
    | {
        "discretise": 4,
        "horizon": 60,
        "policy_options": {"centres": 16},
        "estimators": ["mc", "qbounded"],
    },
}
SMALL_PENDULUM = {
    "env": "Pendulum-v1",
    "discretise": 5,
    "discretise_options": {"action_bits": 1},
    "horizon": 60,
    "reach": 0.7,
}


def spread(values):
    return f"{statistics.median(values):.5g} ({min(values):.4g} to {max(values):.4g})"


def trained(name, bits, runs, seeds=SEEDS):
    start = time.process_time()
    env = discretise(name, bits)
    grid = f"{env.n_states:,} × {env.n_actions}, built in {time.process_time() - start:.1f} s"
    for kind, estimator, iterations, options in runs:
        start = time.process_time()
        found = [kind(env, None, estimator, seed=s, **options).fit(iterations) for s in seeds]
        row(
            f"{name} at {bits} bits: {grid}",
            f"{kind.__name__}, `{estimator}`, {iterations} iterations, {options}",
            f"{found[0].queries:.2g}",
            f"{statistics.median(r.value for r in found):.4g} of {found[0].optimal_value:.4g}",
            spread([round(r.real_value) for r in found]),
            f"{(time.process_time() - start) / len(found):.1f} s",
        )


def real(_):
    row("task", "training", "queries", "value", "real value", "a run")
    trained("Pendulum-v1", 6, [(CQRNAC, name, 40, {}) for name in ("mc", "qbounded")])
    trained("CartPole-v1", 4, [(CQRNAC, "mc", 10, {"queries": 1000})])


def others(_):
    row("task", "training", "queries", "value", "real value", "a run")
    trained("Acrobot-v1", 4, [(CQRNAC, "mc", 10, {"queries": 1000})], [0])
    trained("MountainCarContinuous-v0", 6, [(Reinforce, "mc", 40, {"queries": 1000})], [0])


def queries(bench):
    row("task", "estimator", "total", "setting", "fewer queries", "real value")
    for name, settings in COMPARISONS.items():
        found = compare(
            name, **settings, out=bench.out / name, workers=bench.workers, progress=True
        )
        for label, result in found.estimators.items():
            best = label == found.verdict.best
            verdict = [outcome(found, *found.estimators), f"{found.real_value:.4g}"] if best else []
            row(name, f"`{label}`", total(result), setting(result), *verdict)
        if name == "MountainCar-v0":
            figures.save(comparison_figure(found), FIGURES / "mountain_car", ("png",))


class Watched(CQRNAC):
    """Records when ten greedy test episodes, which cost no steps, first average 475."""

    solved_at = float("inf")

    def on_iteration_end(self):
        if self.env_steps < self.solved_at:
            generator = torch.Generator().manual_seed(self.iteration)
            if evaluate(self.env, self.policy, generator, 10).value >= 475:
                self.solved_at = self.env_steps


def steps(_):
    """Compare how many steps each policy needs on the original CartPole, without a grid."""
    env = make_env("CartPole-v1")
    row("policy", "parameters", "steps to 475", "return after 100,000 steps")
    policies = [
        *(("softmax", {"centres": count}) for count in (4, 16, 47)),
        *(("reuploading", {"layers": count}) for count in (1, 5)),
        ("reuploading", {"form": "raw"}),
    ]
    for name, options in policies:
        reached, values = [], []
        for seed in SEEDS:
            start = {"seed": seed} if name == "reuploading" else {}
            policy = make_policy(name, env, **options, **start)
            trainer = Watched(env, policy, "mc", seed=seed)
            values.append(round(trainer.fit(total_steps=100_000).value))
            reached.append(trainer.solved_at)
        size = sum(parameter.numel() for parameter in policy.trainable())
        row(f"`{name}`, {options}", size, spread(reached), spread(values))


def policies(bench):
    """Compare the circuit policy of rows 1 and 3 of the paper's Table 1 with its kernel policy."""
    reinforce = {"algo": "reinforce", "algo_options": {"baseline": "value"}, "iterations": 100}
    row("policy", "algorithm", "`mc`", "setting", "`qbounded`", "setting", "real value")
    for policy, options in (("gaussian", {"centres": 32}), ("reuploading", {})):
        for settings in (reinforce | {"seeds": 5, "tuning_seeds": 2}, NATURAL):
            found = compare(
                **SMALL_PENDULUM | settings,
                policy=policy,
                policy_options=options,
                estimators=["mc", "qbounded"],
                out=bench.out / f"{policy}-{settings['algo']}",
                workers=bench.workers,
                progress=True,
            )
            cells = (cell(r) for r in found.estimators.values() for cell in (total, setting))
            row(f"`{policy}`", f"`{settings['algo']}`", *cells, found.real_value)


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_parts(__doc__, (real, others, queries, steps, policies), Path("runs/grids"))
