import json
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch
import yaml
from PIL import Image

from qrkhs.envs import discretise, make_env
from qrkhs.experiments.comparison.goal import Goal
from qrkhs.experiments.comparison.runs import StopRule, train
from qrkhs.experiments.comparison.starts import Start
from qrkhs.experiments.config import Config
from qrkhs.experiments.loading import load_policy
from qrkhs.modules import make_policy
from qrkhs.trainers import Reinforce, evaluate
from tests.envs.discretisation.test_discretise import Slider, few_resets, slide  # noqa: F401
from tests.support import command, seeded

PENDULUM = (
    *("--env", "Pendulum-v1", "--env-options.max_episode_steps", 10, "--horizon", 5),
    *("--discretise", "3,2", "--discretise-options.action_bits", 2, "--policy-options.centres", 3),
)
QUICK = (
    "--algo",
    "reinforce",
    "--estimator",
    "mc",
    "--queries",
    20,
    "--algo-options.curve_trials",
    0,
)


class Drawn(Slider):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def render(self):
        return np.full((4, 6, 3), 40 * self.steps, np.uint8)


@pytest.fixture
def registered():
    for name, kind in (("Drawn-v0", Drawn), ("Undrawn-v0", Slider)):
        gymnasium.register(name, kind, max_episode_steps=3)
    yield
    del gymnasium.registry["Drawn-v0"], gymnasium.registry["Undrawn-v0"]


def summary(run):
    return json.loads((run / "summary.json").read_text())


def test_a_gridded_run_resumes_loads_and_evaluates(tmp_path):
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    code, out, _ = command("train", *PENDULUM, *QUICK, "--iterations", 2, "--out", whole)
    assert code == 0 and "real value" in out
    config = yaml.safe_load((whole / "config.yaml").read_text())
    assert (config["discretise"], config["horizon"]) == ([3, 2], 5)
    assert command("train", "--config", whole / "config.yaml", "--iterations", 1, "--out", parts)
    assert command("train", "--resume", parts, "--iterations", 2)[0] == 0
    for key in ("value", "real_value"):
        assert summary(parts)[key] == summary(whole)[key]
    assert f"{summary(whole)['real_value']:.5g}" in command("evaluate", whole)[1]

    policy, task = load_policy(whole), gymnasium.make("Pendulum-v1")
    rollouts = make_env("Pendulum-v1", horizon=10).rollout(policy, 1, seeded(0), greedy=True)
    task.reset()
    for (cos, sin, speed), reward in zip(
        rollouts.states[:, 0].tolist(), rollouts.rewards, strict=True
    ):
        action = policy.act(np.array([cos, sin, speed]))
        assert action.dtype == np.float32 and abs(action[0]) in (2, np.float32(2 / 3))
        task.unwrapped.state = np.array([np.arctan2(sin, cos), speed])
        assert task.step(action)[1] == pytest.approx(reward.item(), abs=1e-4)


@pytest.mark.parametrize(
    "words", [("curves", "--algo", "reinforce", "--budgets", "1e4", "--trials", 2), ("resources",)]
)
def test_reports_take_a_grid(words, tmp_path):
    grid = "--env", "MountainCar-v0", "--discretise", 2, "--horizon", 3
    code, _, err = command(*words, *grid, "--policy-options.centres", 1, "--out", tmp_path / "out")
    assert code == 0, err


def test_a_comparison_gives_the_real_value_and_says_what_was_fixed(tmp_path):
    shared = *PENDULUM, "--algo", "reinforce", "--algo-options.baseline", "value", "--lr", 1
    own = "--estimators", "mc", "--iterations", 3, "--seeds", 2, "--tuning-seeds", 1, "--workers", 1
    words = "compare", *shared, *own, "--reach", 0.1, "--out", tmp_path / "all"
    assert "did you mean 'mc.queries'" in command(*words, "--fix", "mc.budget=1")[2]
    code, out, _ = command(*words, "--fix", "mc.queries=5e3")
    found = summary(tmp_path / "all")
    assert code == 0 and "mc.queries = 5000" in out and found["estimators"]["mc"]["budget"] == 5000
    assert "other settings (fix)" in command(*words, "--fix", "mc.queries=7")[2]
    length = found["details"]["mc"]["iterations"]
    table = discretise(make_env("Pendulum-v1", horizon=10), (3, 2), 2, horizon=5)
    options = {"estimator": "mc", "queries": 5000, "lr": 1, "baseline": "value"}
    policies = (make_policy("gaussian", table, centres=3) for _ in range(2))
    runs = [
        Reinforce(table, p, seed=seed, **options).fit(length) for seed, p in enumerate(policies)
    ]
    assert found["real_value"] == pytest.approx(np.mean([run.real_value for run in runs]))


def test_a_grid_from_python_is_made_again_or_refused(tmp_path):
    named = discretise(make_env("MountainCar-v0", horizon=7), 2, horizon=3)
    own = discretise(slide, 2, ranges=(-1, 1), actions=2, horizon=3)
    for name, table in (("named", named), ("own", own)):
        trainer = Reinforce(table, estimator="exact", out=tmp_path / name, curve_trials=0)
        trainer.fit(1)
        loaded = load_policy(tmp_path / name)
        assert torch.equal(loaded.probabilities(), trainer.policy.probabilities())
        assert len({evaluate(table.real, p, seeded(0), 2) for p in (loaded, trainer.policy)}) == 1
    assert command("train", "--resume", tmp_path / "named", "--iterations", 2)[0] == 0
    assert summary(tmp_path / "named")["real_value"] == -7
    code, _, err = command("evaluate", tmp_path / "own")
    assert code == 2 and "Python object" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--discretise", "many"), "discretise must be a whole number"),
        (("--discretise", 3), "finite MDP already"),
        (("--discretise-options.samples", 3), "give that too"),
        (("--discretise", 3, "--discretise-options.action_bit", 3), "did you mean 'action_bits'"),
    ],
)
def test_bad_flags(flags, message, tmp_path):
    code, _, err = command("train", *flags, "--out", tmp_path / "run")
    assert code == 2 and message in err and not (tmp_path / "run").exists()


@pytest.mark.usefixtures("registered")
@pytest.mark.parametrize("grid", [(), ("--discretise", 2, "--horizon", 2)])
def test_a_gif_shows_each_step_of_the_real_task(grid, tmp_path):
    flags = "--env", "Drawn-v0", *grid, "--iterations", 0, "--out", tmp_path / "run"
    assert command("train", *flags)[0] == 0
    code, out, _ = command("evaluate", tmp_path / "run", "--gif", tmp_path / "a.gif")
    assert code == 0 and "the return 0.15" in out  # an untrained policy goes left from 0.25
    with Image.open(tmp_path / "a.gif") as gif:
        assert (gif.n_frames, gif.size, gif.info["duration"]) == (4, (6, 4), 100)
        gif.seek(3)
        assert gif.convert("RGB").getpixel((0, 0)) == (120, 120, 120)


@pytest.mark.usefixtures("registered")
@pytest.mark.parametrize(
    ("env", "file", "message"),
    [
        ("state-control", "a.gif", "cannot be drawn"),
        ("Undrawn-v0", "a.gif", "rgb_array"),
        ("state-control", "run/checkpoint.pt", "ends in .gif"),
        ("state-control", "nowhere/a.gif", "no folder"),
    ],
)
def test_what_gives_no_gif(env, file, message, tmp_path):
    assert command("train", "--env", env, "--iterations", 0, "--out", tmp_path / "run")[0] == 0
    code, _, err = command("evaluate", tmp_path / "run", "--gif", tmp_path / file)
    assert code == 2 and message in err and not list(tmp_path.rglob("*.gif"))


def test_a_run_that_has_settled_does_not_fail_at_the_step_limit():
    config = Config(env="point-mass", algo="reinforce", estimator="mc", queries=100, iterations=50)
    goal, steps = Goal(0.01, None, make_env("point-mass").optimal_value(), 2), 5000
    trace = train(Start(config, goal), {}, StopRule(1e9), steps, 1)
    assert trace.finished and trace.failure is None and trace.stands_at(1e9)
    assert len(trace.values) < 7 and "taken to stay" in trace.warnings[0]
    further = Start(config, replace(goal, reach=0.99))
    assert train(further, {}, StopRule(1e9), steps, 1).played_out
