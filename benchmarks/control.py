"""Run CQRNAC with its defaults on control tasks, for the table in docs/algorithms/cqrnac.md.

pip install ".[box2d,mujoco]"
python benchmarks/control.py [TASK ...] [--estimators qbounded,mc] [--workers N] [--keep FOLDER]
"""

import argparse
import json
import statistics
from dataclasses import asdict, dataclass
from pathlib import Path

import joblib

from qrkhs.envs import make_env
from qrkhs.trainers import CQRNAC


@dataclass(frozen=True)
class Case:
    steps: int
    seeds: int
    target: float | None = None
    gamma: float | None = None


CASES = {
    "CartPole-v1": Case(100_000, 5, 495),
    "Acrobot-v1": Case(100_000, 5, -95),
    "Pendulum-v1": Case(100_000, 5, -160),
    "LunarLander-v3": Case(500_000, 5, 200),
    "Hopper-v5": Case(1_000_000, 3, 3000),
    "Swimmer-v5": Case(1_000_000, 3, 282, gamma=0.9999),
    # These tasks were held out when the defaults were chosen.
    "InvertedDoublePendulum-v5": Case(100_000, 3),
    "Reacher-v5": Case(100_000, 3),
}


def run(task, estimator, seed, keep):
    """Return the result of one run. If `keep` is a folder, results are cached there."""
    file = keep and keep / f"{task},{estimator},{seed}.json"
    if file and file.exists():
        return json.loads(file.read_text())
    trainer = CQRNAC(make_env(task, CASES[task].gamma), estimator=estimator, seed=seed)
    result = asdict(trainer.fit(total_steps=CASES[task].steps))
    result["curve"] = [round(row["train/value"], 1) for row in trainer.history]
    if file:
        file.write_text(json.dumps(result))
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--estimators", default="qbounded,mc")
    parser.add_argument("--workers", type=int, default=-1)
    parser.add_argument("--keep", type=Path, help="a folder in which to cache the results")
    args = parser.parse_args()
    for task in set(args.tasks) - CASES.keys():
        parser.error(f"{task} is not one of {', '.join(CASES)}")
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)
    print("| task | estimator | steps | median | each seed | target | seconds a run |")
    for task in args.tasks or CASES:
        case = CASES[task]
        for estimator in args.estimators.split(","):
            with joblib.parallel_config("loky", inner_max_num_threads=1):
                runs = joblib.Parallel(args.workers)(
                    joblib.delayed(run)(task, estimator, seed, args.keep)
                    for seed in range(case.seeds)
                )
            values = [each["value"] for each in runs]
            cells = [
                task,
                estimator,
                f"{runs[0]['env_steps']:,}",
                f"{statistics.median(values):.1f}",
                ", ".join(f"{value:.1f}" for value in values),
                "" if case.target is None else f"{case.target:g}",
                f"{statistics.median(each['seconds'] for each in runs):.0f}",
            ]
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
