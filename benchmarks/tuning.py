"""Measure how quick `compare` is, and how far it can be trusted. docs/compare.md has the results.

python benchmarks/tuning.py [release] [loop] [intervals] [brute_force] [--only TEXT]

`release` needs the git history, from which it takes version 0.2.0.
"""

import argparse
import compileall
import itertools
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import literature
import numba
import numpy as np
import torch
from results import row

from qrkhs.envs import make_env
from qrkhs.experiments import compare
from qrkhs.experiments.comparison.verdict import number
from qrkhs.trainers import CQRNAC, Callback, Reinforce

ROOT, RELEASE = Path(__file__).parent.parent, "afe6821"
SIDE_BY_SIDE = {
    "lock": "--env lock --env-options.length 20 --algo reinforce",
    "FrozenLake": "--env FrozenLake-v1 --algo reinforce --estimators mc,qadaptive",
}
TASKS = {
    "faint": lambda: make_env("faint", gap=1e-3),
    "lock": lambda: make_env("lock", length=12),
    "state control": lambda: make_env("state-control"),
    "forest": literature.forest,
    "FrozenLake": lambda: make_env("FrozenLake-v1"),
    "CliffWalking": lambda: make_env("CliffWalking-v1"),
    "Taxi": lambda: make_env("Taxi-v4"),
}
GRID_SEEDS, GRID_ITERATIONS = 40, 40
CONFIRMING_SEEDS = 200
ALONE = {"rivals": "none", "workers": 1}


def release(only):
    """Run two commands with this version and with 0.2.0, at the same time, on one worker each.

    Ours is repeated until the other ends, so that both meet the same load; the last repeat, which
    ends alone, does not count. Both sources are compiled first, as pip would do.
    """
    row("comparison", "CPU seconds of 0.2.0", "of this version", "ratio", "its totals", "ours")
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
        archive = subprocess.check_output(["git", "archive", RELEASE, "qrkhs"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        shutil.copytree(ROOT / "qrkhs", Path(new, "qrkhs"))
        for source in (old, new):
            compileall.compile_dir(source, quiet=1)
        for name in chosen(SIDE_BY_SIDE, only):
            with ThreadPoolExecutor(1) as pool:
                theirs, ours = pool.submit(timed_compare, old, SIDE_BY_SIDE[name]), []
                while not ours or not theirs.done():
                    ours.append(timed_compare(new, SIDE_BY_SIDE[name] + " --rivals none"))
            (before, totals), now = theirs.result(), np.mean([s for s, _ in ours[:-1] or ours])
            row(name, f"{before:.1f}", f"{now:.1f}", f"1/{before / now:.1f}", totals, ours[0][1])


def timed_compare(source, flags):
    """Run `compare` from the package in `source`, and return its CPU seconds and its totals."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with tempfile.TemporaryDirectory() as out:
        words = [sys.executable, "-m", "qrkhs.compare", *flags.split(), "--workers=1", "--out", out]
        process = subprocess.Popen(
            words, cwd=source, env=os.environ | {"PYTHONPATH": source}, **quiet
        )
        return cpu_seconds(process), totals_in(Path(out))


def totals_in(folder):
    results = json.loads((folder / "summary.json").read_text())["estimators"]
    return ", ".join(f"{name} {result['queries']}" for name, result in results.items())


def cpu_seconds(process):
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{process.args} failed")
    return usage.ru_utime + usage.ru_stime


def loop(only):
    """Time an iteration of REINFORCE with mc, as a multiple of a compiled loop's."""
    names = chosen(("faint", "state control", "FrozenLake", "CliffWalking", "Taxi"), only)
    row("episodes", *names)
    for episodes in (100, 1000):
        row(episodes, *(f"{iteration_ratio(TASKS[name](), episodes):.1f}" for name in names))


def iteration_ratio(env, episodes, iterations=200):
    """The policy stays uniform on both sides, so that their episodes are equally long."""
    trainer = Reinforce(env, "softmax", "mc", queries=episodes, lr=1e-9)
    trainer.task.diagnostics = False
    trainer.on_iteration_end = lambda: env.value(trainer.policy.probabilities().detach())
    tables = [t.numpy() for t in (env._outcome_probs_, env._successors, env._payoffs, env.initial)]
    logits = np.zeros((env.n_states, env.n_actions))

    def compiled(count):
        for _ in range(count):
            compiled_iteration(logits, *tables, env.gamma, env.horizon, episodes)

    seconds = []
    for side in (trainer.fit, compiled):
        side(iterations // 4)  # compiles both sides' loops
        start = time.process_time()
        side(iterations)
        seconds.append(time.process_time() - start)
    return seconds[0] / seconds[1]


@numba.njit
def draw(probabilities):
    level, index = np.random.random(), 0
    while index < len(probabilities) - 1 and level >= probabilities[index]:
        level, index = level - probabilities[index], index + 1
    return index


@numba.njit
def compiled_iteration(logits, probs, successors, payoffs, initial, gamma, horizon, episodes):
    """Sample REINFORCE's gradient of a tabular softmax, and compute the policy's exact value."""
    policy = np.exp(logits) / np.exp(logits).sum(1)[:, None]
    weights, pairs = np.zeros_like(policy), np.empty((horizon, 2), np.int64)
    for _ in range(episodes):
        state, total, discount, steps = draw(initial), 0.0, 1.0, 0
        while steps < horizon and state < len(initial):
            action = draw(policy[state])
            outcome = draw(probs[state, action])
            pairs[steps, 0], pairs[steps, 1] = state, action
            total += discount * payoffs[state, action, outcome]
            state, discount, steps = successors[state, action, outcome], gamma * discount, steps + 1
        for step in range(steps):
            weights[pairs[step, 0], pairs[step, 1]] += total / episodes
    values = np.zeros(len(initial) + 1)
    for _ in range(horizon):
        earlier = np.zeros_like(values)
        for s, a, k in np.ndindex(probs.shape):
            later = payoffs[s, a, k] + gamma * values[successors[s, a, k]]
            earlier[s] += policy[s, a] * probs[s, a, k] * later
        values = earlier
    return weights - policy * weights.sum(1)[:, None], (initial * values[:-1]).sum()


def intervals(only):
    """Repeat a comparison with 20 values of `seed`, and count intervals that hold the median."""
    row("task", "estimator", "median total", "range", "intervals that hold it", "median span")
    for name in chosen(list(TASKS)[:3], only):
        env, estimators = TASKS[name](), ("mc", "qadaptive") if name == "lock" else ("mc",)
        repeats = [compare(env, None, estimators, seed=s, **ALONE).estimators for s in range(20)]
        for estimator in estimators:
            results = [found[estimator] for found in repeats]
            totals, low, high = np.array([(r.queries, r.low, r.high) for r in results], float).T
            median = np.median(np.nan_to_num(totals, nan=np.inf))
            held = np.sum((low <= median) & (median <= high))  # an unknown end does not count
            span = np.median(np.nan_to_num(high / low, nan=np.inf))
            extremes = f"{number(np.nanmin(totals))} to {number(np.nanmax(totals))}"
            row(name, f"`{estimator}`", number(median), extremes, held, f"{span:.1f}")


def brute_force(only):
    """Set the tuned total of mc against the best on a whole grid of settings."""
    row("task", "algorithm", "tuned", "best of the grid", "its setting", "ratio", "unconfirmed")
    for name, algorithm in itertools.product(list(TASKS)[:4], (Reinforce, CQRNAC)):
        if only in f"{name} {algorithm.__name__}":
            env = TASKS[name]()
            found = compare(env, algorithm, "mc", **ALONE)
            tuned = found.estimators["mc"].queries
            best, setting, luckiest = grid_search(env, algorithm, found.goal, tuned)
            cells = (
                number(tuned),
                f"{best:.3g}",
                setting,
                f"{tuned / best:.2f}" if best < math.inf else "-",
                f"{luckiest:.3g}",
            )
            row(name, algorithm.__name__, *cells)


def grid_search(env, algorithm, goal, tuned):
    """Return the least total on the grid and its setting, by plain runs on seeds of its own.

    The budgets go from the `tuned` total down to a thirtieth of it, in steps of 1.8 at first and
    then of 3.2. No run goes beyond the best total so far. Among so many settings some are lucky,
    so one that leads is measured again on more seeds. The least total before that comes third.
    """
    if algorithm is Reinforce:
        choices = {"lr": [10, 3, 1, 0.3], "baseline": ["value", "none"]}
    else:
        choices = {"lr": [100], "kl": [1.5, 0.5, 0.15], "rollouts": [1, 10, 100]}
    best, where, luckiest = 1.2 * tuned, None, math.inf
    for power in (0, -1, -2, -3, -4, -6):
        for values in itertools.product(*choices.values()):
            budget = max(1, round(tuned * 10 ** (power / 4)))
            options = {"queries": budget} | dict(zip(choices, values, strict=True))
            total = total_of(env, algorithm, options, goal, best, range(GRID_SEEDS))
            luckiest = min(luckiest, total)
            if total < best:
                seeds = range(GRID_SEEDS, GRID_SEEDS + CONFIRMING_SEEDS)
                total = total_of(env, algorithm, options, goal, best, seeds)
            if total < best:
                best, where = total, ", ".join(f"{key} {value}" for key, value in options.items())
    return (best if where else math.inf), where or "none below 1.2 times the tuned total", luckiest


class Curve(Callback):
    """Records whether a run is at the `goal` after each iteration, and ends it at `limit`."""

    def __init__(self, goal, limit):
        self.goal, self.limit, self.totals, self.at_goal = goal, limit, [0], [False]

    def on_iteration_end(self, trainer):
        if trainer.queries < self.limit:
            self.totals.append(trainer.queries)
            self.at_goal.append(trainer.env.value(trainer.policy.probabilities()) >= self.goal)
        trainer.should_stop = trainer.queries + trainer.budget >= self.limit

    def at(self, total):
        return self.at_goal[np.searchsorted(self.totals, total, "right") - 1]


def total_of(env, algorithm, options, goal, limit, seeds):
    """Return the least total below `limit` at which 90% of the seeds are at the goal, or ∞."""
    curves = []
    for seed in seeds:
        curves.append(Curve(goal, limit))
        trainer = algorithm(env, None, "mc", seed=10**6 + seed, callbacks=curves[-1:], **options)
        trainer.task.diagnostics = False
        trainer.fit(GRID_ITERATIONS)
        misses = sum(not any(curve.at_goal) for curve in curves)
        if misses > len(seeds) / 10 or misses == len(curves) == 2:
            return math.inf
    totals = sorted({total for curve in curves for total in curve.totals})
    return next((t for t in totals if sum(c.at(t) for c in curves) >= 0.9 * len(seeds)), math.inf)


def chosen(names, only):
    return [name for name in names if only in name]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (release, loop, intervals, brute_force)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"by default all of {', '.join(parts)}")
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="only cases with this in the name"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for part in arguments.parts or parts:
        parts[part](arguments.only)
        print()
