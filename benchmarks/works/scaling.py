"""Start-up time, large problems, and the growth of time and memory with the problem size."""

import re
import subprocess
import sys
from pathlib import Path

from works import timed


def with_memory(work, repeats=3):
    """Return the time of `work`, and the peak increase in resident memory (Linux only)."""

    def megabytes(field):
        return (
            int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) // 1024
        )

    before = megabytes("VmRSS")
    seconds, _ = timed(work, repeats)
    return {"seconds": seconds, "added_mb": megabytes("VmHWM") - before}


def start(what):
    flags = ["-m", "qrkhs.train", "--help"] if what == "help" else ["-c", "import torch"]
    return {"seconds": timed(lambda: subprocess.check_output([sys.executable, *flags]), 5)[0]}


def curve():
    from qrkhs.estimators import error_curves
    from qrkhs.trainers import CQRAC, Reinforce

    def seconds(kind):
        return timed(lambda: error_curves(kind("state-control").gradient_oracle()).summary(), 3)[0]

    return {"seconds": max(seconds(Reinforce), seconds(CQRAC))}


def wide():
    return parameters(10_000)


def parameters(count):
    """Time one QBounded estimate of `count` coordinates with 1e12 queries."""
    import torch

    from qrkhs.estimators import QBounded
    from qrkhs.oracles import FiniteOracle

    values = torch.randn(100, int(count), dtype=torch.float64)
    return with_memory(lambda: QBounded().estimate(FiniteOracle([0.01] * 100, values), 1e12))


def lake(cells, horizon):
    """Return a slippery grid world without holes, in which an episode can start in any cell."""
    from qrkhs.envs import make_env

    rows = ["S" * 100] * (int(cells) // 100 - 1) + ["S" * 99 + "G"]
    return make_env("FrozenLake-v1", horizon=int(horizon), desc=rows)


def iteration(kind, env, *policy, **options):
    from qrkhs import trainers
    from qrkhs.modules import make_policy

    trainer = getattr(trainers, kind)(env, make_policy("softmax", env, **dict(policy)), **options)
    trainer.optimizer.zero_grad()  # the first optimiser imports much of PyTorch
    return with_memory(lambda: trainer.fit(1))


def states(count):
    return iteration("CQRAC", lake(count, 100))


def horizon(steps):
    return iteration("CQRAC", lake(1000, steps))


def centres(count):
    return iteration("Reinforce", lake(2000, 20), ("kernel", "matern"), ("centres", int(count)))


def critic_centres(count):
    """The compatible critic's Gram matrix has (centres × actions)² entries."""
    return iteration("CQRAC", lake(2000, 20), ("kernel", "matern"), ("centres", int(count)))


def grid_world():
    """Run twenty iterations on 10,000 states, writing a run folder with its error curves."""
    import tempfile

    from qrkhs.trainers import CQRAC

    with tempfile.TemporaryDirectory() as folder:
        trainer = CQRAC(lake(10_000, 100), out=folder)
        result = trainer.fit(20)
    return {
        "seconds": result.seconds,
        "first": trainer.history[0]["train/value"],
        "last": result.value,
    }
