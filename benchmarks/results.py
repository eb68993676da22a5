"""Print the learning results of docs/algorithms/ as Markdown tables.

python benchmarks/results.py [finite] [gymnasium] [thinning] [variance] [whitening]
"""

import statistics
import sys

import joblib
import torch

from qrkhs.envs import make_env
from qrkhs.modules import make_policy
from qrkhs.modules.policies.registry import POLICIES
from qrkhs.oracles import ReinforceOracle, sampling
from qrkhs.trainers import (
    CQRAC,
    CQRNAC,
    DCQRAC,
    Reinforce,
    ThinCentres,
    evaluate,
)

TASKS = ("state-control", "point-mass", "qubit-control")


def in_parallel(function, cases, seeds):
    """Yield each case with its results for all seeds. Each run uses one thread."""
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        jobs = (joblib.delayed(function)(*case, seed) for case in cases for seed in range(seeds))
        results = joblib.Parallel(-1, return_as="generator")(jobs)
        for case in cases:
            yield case, [next(results) for _ in range(seeds)]


def row(*cells):
    print(
        "| " + " | ".join(getattr(cell, "__name__", str(cell)) for cell in cells) + " |", flush=True
    )


def progress(kind, env, policy, estimator, seed):
    """Return the fraction of the gap closed, the fraction of the optimum, and the budget."""
    trainer = kind(env, policy, estimator, seed=seed)
    start = trainer.env.value(trainer.policy.probabilities()).item()
    result = trainer.fit()
    return (
        (result.value - start) / (result.optimal_value - start),
        result.value / result.optimal_value,
        trainer.budget,
    )


def print_progress(cases):
    row(
        "algorithm",
        "task",
        "policy",
        "estimator",
        "least share of the way",
        "least share of the optimum",
        "queries an estimate",
    )
    for case, runs in in_parallel(progress, cases, 3):
        *columns, budgets = zip(*runs, strict=True)
        row(*case, *(f"{min(column):.1%}" for column in columns), f"{budgets[0]:.0e}")


def finite():
    kinds = (CQRAC, DCQRAC, CQRNAC)
    cases = [(k, task, "gaussian", e) for k in kinds for task in TASKS for e in ("mc", "qbounded")]
    cases += [(CQRAC, "FrozenLake-v1", "softmax", "qbounded")]
    print_progress(
        cases + [(Reinforce, "state-control", name, "qbounded") for name in POLICIES.classes]
    )


def train(kind, env, estimator, seed):
    return kind(env, estimator=estimator, seed=seed).fit()


def gymnasium():
    cases = [(kind, "Pendulum-v1", e) for e in ("mc", "qbounded") for kind in (CQRAC, DCQRAC)]
    row("algorithm", "task", "estimator", "median", "seeds 0 to 4", "steps", "median seconds")
    for case, runs in in_parallel(train, cases, 5):
        values = [run.value for run in runs]
        each, seconds = (
            ", ".join(f"{v:.0f}" for v in values),
            statistics.median(r.seconds for r in runs),
        )
        row(
            *case,
            f"{statistics.median(values):.0f}",
            each,
            f"{runs[0].env_steps:,}",
            f"{seconds:.0f}",
        )


def thinned(seed):
    trainer = CQRNAC("Pendulum-v1", estimator="mc", seed=seed)

    def value():  # the same 100 initial states each time
        return evaluate(trainer.env, trainer.policy, torch.Generator().manual_seed(seed)).value

    first = value()
    trainer.fit()
    trained, centres = value(), len(trainer.policy.centres)
    ThinCentres(every=1, count=centres // 2).on_iteration_end(trainer)
    return centres, len(trainer.policy.centres), first, trained, value()


def thinning():
    row("centres", "kept", "untrained", "trained", "thinned", "share of the gain lost")
    for before, after, first, trained, thin in next(in_parallel(thinned, [()], 3))[1]:
        returns = (f"{value:.1f}" for value in (first, trained, thin))
        row(before, after, *returns, f"{(trained - thin) / (trained - first):.1%}")


def variance():
    """Print the total variance of one classical sample: exactly, or else from 100,000 samples."""
    row("task", "REINFORCE", "with the value as baseline", "CQRAC", "ratio, with the baseline")
    generator = torch.Generator().manual_seed(0)

    def total_variance(oracle):
        distribution = sampling.sample_distribution(oracle, generator)
        if distribution is not None:
            return distribution.variance().sum().item()
        return sampling.moments(oracle, torch.tensor([1e5]).double(), generator)[1].sum().item()

    for name in (*TASKS, "FrozenLake-v1"):
        env = make_env(name)
        policy = make_policy("softmax" if name == "FrozenLake-v1" else "gaussian", env)
        value = env.value(policy.probabilities()).item()
        plain, centred = (
            total_variance(ReinforceOracle(env, policy, baseline=b)) for b in ("none", value)
        )
        critic = total_variance(CQRAC(env, policy, exact_critic=True).gradient_oracle())
        row(name, *(f"{x:.3g}" for x in (plain, centred, critic, centred / critic)))


def whitened(task, queries, estimator, whiten, seed):
    trainer = CQRNAC(task, None, estimator, queries=queries, rollouts=200, whiten=whiten, seed=seed)
    return trainer.fit(50).value


def whitening():
    row("task", "queries an estimate", "estimator", "whiten", "mean value")
    budgets = [("state-control", 2000), ("qubit-control", 50_000), ("qubit-control", 500_000)]
    cases = [(*budget, "qwindowed", whiten) for budget in budgets for whiten in (False, True)]
    cases += [("state-control", 2000, "mc", False), ("qubit-control", 500, "mc", False)]
    for case, values in in_parallel(whitened, cases, 3):
        row(*case, f"{statistics.mean(values):.3f}")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (finite, gymnasium, thinning, variance, whitening)}
    for table in sys.argv[1:] or tables:
        tables[table]()
        print()
