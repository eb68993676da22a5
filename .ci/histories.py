"""Check that a change leaves seeded runs exactly as they were.

    python .ci/histories.py --record FILE   run the cases with the installed qrkhs, and store them
    python .ci/histories.py FILE            run them again; the exit code is 1 if any differs

The cases use the public interface only, so a release can record them. Rounding depends on the
machine and on the libraries' versions, so record and check in one environment. `--only TEXT`
picks the cases whose names contain that text.
"""

import argparse
import functools
import json
import math
import re
import sys
import warnings
from pathlib import Path

import torch

from qrkhs import InputError, envs, estimators, experiments, modules, trainers

NUMBER = re.compile(r"-?\d[\d.]*(?:e[-+]?\d+)?")
ALGORITHMS = ("Reinforce", "NumericalGradient", "CQRAC", "DCQRAC", "CQRNAC")
TASKS = {
    "finite": lambda: envs.make_env("point-mass", bits=2, action_bits=2, horizon=4),
    "gridded": lambda: envs.discretise("Pendulum-v1", 2, horizon=5),
    "sampled": lambda: envs.make_env("Pendulum-v1", horizon=12),
    "control": lambda: envs.make_env("state-control"),
    "lock": lambda: envs.make_env("lock", length=6),
    "lake": lambda: envs.make_env("FrozenLake-v1", horizon=20),
    "cartpole": lambda: envs.make_env("CartPole-v1", horizon=20),
}
MEAN_ESTIMATORS = (
    *("exact", "mc", "median-of-means", "qbounded", "qwindowed", "qestimator"),
    *("qamplified", "qadaptive", "ae", "iae", "mlae"),
)
GRADIENT_ESTIMATORS = ("central-difference", "qgradient", "parameter-shift")
POLICIES = (
    *("softmax", "gaussian", "kronecker", "gip", "reuploading"),
    *("softmax-pqc", "softmax-1-pqc", "softmax-pqc-bs", "softmax-1-pqc-bs"),
)
VARIANTS = [
    ("Reinforce", "control", {"baseline": "value", "estimator": "mc", "queries": 50}),
    ("Reinforce", "control", {"reward_bits": 4, "gradient_bits": 8, "lr_decay": 0.9}),
    ("Reinforce", "cartpole", {"callbacks": ["grow-centres"]}),
    ("CQRAC", "control", {"rollouts": "match", "epsilon": 0.05, "critic": "tabular"}),
    ("CQRAC", "control", {"geometric": True, "targets": "paper", "critic": "kernel-ridge"}),
    ("CQRAC", "lake", {"exact_critic": True}),
    ("CQRAC", "sampled", {"callbacks": ["learn-kernel"], "replay": 2}),
    ("DCQRAC", "sampled", {"trace": 0.0, "target_rate": 0.1, "replay": 3}),
    ("CQRNAC", "control", {"rollouts": 0, "critic_steps": 2}),
    ("CQRNAC", "control", {"rollouts": 0, "critic_lr": 0.1}),
    ("CQRNAC", "control", {"precondition": False}),
    ("CQRNAC", "control", {"whiten": False, "critic_steps": 2, "kl": 0.2}),
    ("CQRNAC", "lake", {"estimator": "qadaptive", "queries": 1e4}),
    ("CQRNAC", "cartpole", {"estimator": "mc", "total_steps": 15_000}),
    ("CQRNAC", "cartpole", {"steps": 10, "iterations": 12}),
    ("CQRNAC", "sampled", {"steps": 10, "follow": True, "iterations": 7}),
    ("CQRNAC", "sampled", {"steps": 10, "follow": False, "iterations": 7}),
    ("CQRNAC", "sampled", {"steps": 10, "precondition": False}),
]


def history(algorithm, task, iterations=3, total_steps=None, limits=None, policy=None, **options):
    env = TASKS[task]()
    if limits:
        options["estimator"] = estimators.make_estimator(options["estimator"], **limits)
    if policy is not None:
        torch.manual_seed(0)
        policy = modules.make_policy(policy, env)
    trainer = getattr(trainers, algorithm)(env, policy, seed=1, **options)
    result = trainer.fit(None if total_steps else iterations, total_steps=total_steps)
    return [*trainer.history, {"value": result.value, "real_value": result.real_value}]


def comparison():
    options = {"env_options": {"gap": 0.1}, "seeds": 10, "tuning_seeds": 10, "workers": 1}
    found = experiments.compare("faint", "reinforce", ["mc", "qadaptive"], iterations=10, **options)
    trials = [[t.score, t.figure] for each in found.estimators.values() for t in each.trials]
    return [found.summary()["estimators"], trials]


def cases():
    """Each case's name, and the function that runs it."""

    def case(*arguments, **options):
        name = " ".join([*arguments, *(f"{key}={value}" for key, value in options.items())])
        return name, functools.partial(history, *arguments, **options)

    for algorithm in ALGORITHMS:
        classical = "central-difference" if algorithm == "NumericalGradient" else "mc"
        for task in ("finite", "gridded", "sampled"):
            yield case(algorithm, task)
            yield case(algorithm, task, estimator=classical, queries=10_000)
    for estimator in (*MEAN_ESTIMATORS, *GRADIENT_ESTIMATORS):
        algorithm = "Reinforce" if estimator in MEAN_ESTIMATORS else "NumericalGradient"
        run = functools.partial(case, algorithm, estimator=estimator, iterations=2)
        yield run("control", queries=1e6)
        yield run("control", epsilon=0.05)
        yield run("lock", queries=1e6)
        yield run("control", queries=1e7, limits={"max_depth": 200})
        yield run("control", epsilon=0.1, limits={"noise": 1e-4})
    for policy in POLICIES:
        yield case("Reinforce", "control", policy=policy)
    for algorithm, task, options in VARIANTS:
        yield case(algorithm, task, **options)
    yield "compare", comparison


def outcome(run):
    try:
        return json.dumps(run())
    except InputError:
        return "refused"


def agree(first, second, tolerance):
    """Return True if two outcomes have the same text, and numbers within a relative `tolerance`."""
    if NUMBER.split(first) != NUMBER.split(second):
        return False
    pairs = zip(NUMBER.findall(first), NUMBER.findall(second), strict=True)
    return all(
        math.isclose(float(a), float(b), rel_tol=tolerance, abs_tol=tolerance) for a, b in pairs
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--only", default="", metavar="TEXT")
    parser.add_argument("--tolerance", type=float, default=0, help="for the last digits")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    found = {name: outcome(run) for name, run in cases() if arguments.only in name}
    if arguments.record:
        arguments.file.write_text(json.dumps(found, indent=0), encoding="utf-8")
        return 0
    recorded = json.loads(arguments.file.read_text(encoding="utf-8"))
    changed = [n for n in found if not agree(found[n], recorded.get(n, ""), arguments.tolerance)]
    print(*changed, f"{len(changed)} of {len(found)} cases differ", sep="\n")
    return 1 if changed else 0


if __name__ == "__main__":
    sys.exit(main())
