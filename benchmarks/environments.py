"""Train on Gymnasium's classic-control and toy-text tasks, and time the environment checks.

    python benchmarks/environments.py [families] [checks]

The exit code is 1 if a command fails, or if the checks take 5% or more of a default run's time.
"""

import contextlib
import io
import os
import sys
import tempfile
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import gymnasium

from qrkhs.__main__ import _dispatch
from qrkhs.envs import make_env
from qrkhs.experiments import cli
from qrkhs.trainers import CQRAC

FAMILIES = ("gymnasium.envs.classic_control", "gymnasium.envs.toy_text")
MAX_FRACTION = 0.05


def families():
    """Train each task with default options for two iterations, resume for a third, and evaluate."""
    for name, spec in gymnasium.registry.items():
        if str(spec.entry_point).startswith(FAMILIES):
            with tempfile.TemporaryDirectory() as run, contextlib.redirect_stdout(io.StringIO()):
                commands = (
                    ["train", "--env", name, "--iterations", "2", "--out", run],
                    ["train", "--resume", run, "--iterations", "3"],
                    ["evaluate", run],
                )
                codes = [cli.run(_dispatch, words) for words in commands]
            print(f"{name}: exit codes {codes}", flush=True)
            yield not any(codes)


def checks():
    """Compare the time of `make_env`, which runs the checks, with that of a default run."""
    for name in ("FrozenLake-v1", "CartPole-v1"):
        gymnasium.make(name).close()
        start = time.perf_counter()
        env = make_env(name)
        made = time.perf_counter()
        CQRAC(env).fit()
        checking, training = made - start, time.perf_counter() - made
        print(f"{name}: {1000 * checking:.0f} ms of {training:.1f} s, {checking / training:.2%}")
        yield checking < MAX_FRACTION * training


if __name__ == "__main__":
    parts = {"families": families, "checks": checks}
    passed = [ok for name in sys.argv[1:] or parts for ok in parts[name]()]
    sys.exit(not all(passed))
