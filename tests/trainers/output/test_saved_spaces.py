"""A checkpoint in another state space or action space, and a staged run that is stopped."""

import signal
import warnings

import gymnasium
import numpy as np
import pytest
import yaml
from gymnasium.spaces import Box, Dict, Discrete

from qrkhs import load_policy
from qrkhs.envs import TabularMDP, make_env
from qrkhs.experiments import training
from qrkhs.experiments.config import Config
from qrkhs.experiments.curves import trainer_at
from qrkhs.trainers import Reinforce
from tests.support import Toy, command, refused

pytestmark = pytest.mark.usefixtures("no_pictures")
UNIT = Box(-1, 1, (1,))


def quick(env, **options):
    return Reinforce(env, estimator="exact", lr=0.1, curve_trials=0, **options)


def arrays(states=((0.0,), (1.0,)), actions=((-1.0,), (1.0,))):
    table = {"transitions": np.full((2, 2, 2), 0.5), "rewards": np.eye(2), "initial": [0.5, 0.5]}
    return table | {"states": np.array(states), "actions": np.array(actions)}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"states": [[1.0], [0.0]]}, "state vectors"),
        ({"actions": [[1.0], [5.0]]}, "action vectors"),
    ],
)
def test_other_vectors_with_the_same_table_are_named(tmp_path, change, named):
    quick(TabularMDP(**arrays()), out=tmp_path).fit(1)
    other = quick(TabularMDP(**arrays(**change)))
    np.savez(tmp_path / "env.npz", **arrays(**change))
    for use in (
        lambda: other.resume(tmp_path),
        lambda: load_policy(tmp_path, into=other.policy),
        lambda: command("evaluate", tmp_path),
        lambda: trainer_at(Config(), str(tmp_path), trust=False),
    ):
        with pytest.warns(UserWarning, match=named):
            use()
    with refused("length of a state was 1 and is now 2"):
        quick(TabularMDP(**arrays(states=np.eye(2)))).resume(tmp_path)


def test_other_gymnasium_spaces_are_named(tmp_path):
    def toy(observations=None, actions=UNIT):
        return Toy(observations or Dict([("a", UNIT), ("b", UNIT)]), actions)

    quick(make_env(toy(), horizon=2), out=tmp_path).fit(0)
    changes = {
        "action bounds": toy(actions=Box(-2, 2, (1,))),
        "state bounds": toy(Dict(a=UNIT, b=Box(-1, 3, (1,)))),
        "lower bounds": toy(Dict(a=UNIT, b=Box(0, 2, (1,)))),
        "order": toy(Dict([("b", UNIT), ("a", UNIT)])),
    }
    for named, env in changes.items():
        with pytest.warns(UserWarning, match=named):
            load_policy(tmp_path, env=env)
    with warnings.catch_warnings(action="error"):
        load_policy(tmp_path, env=toy(actions=Box(-1, 1, (1,), np.float64)))


def test_a_table_is_compared_with_the_task_that_it_came_from(tmp_path):
    quick(make_env("FrozenLake-v1", horizon=3), out=tmp_path).fit(0)
    with warnings.catch_warnings(action="error"):
        load_policy(tmp_path, env=gymnasium.make("FrozenLake-v1"))
    with pytest.warns(UserWarning, match="state numbers, action values"):
        load_policy(tmp_path, env=Toy(Discrete(16, start=1), Discrete(4, start=-1)))


@pytest.mark.filterwarnings("ignore:the run goes on")
@pytest.mark.parametrize("stop_at", [1, 2])
def test_a_staged_run_that_was_stopped_resumes_to_its_end(tmp_path, monkeypatch, stop_at):
    stages = [{"until": 2, "lr": 0.5}, {"until": 4, "lr": 0.1}]
    settings = {"algo": "reinforce", "algo_options": {"curve_trials": 0}, "lr": 0.02}
    file, whole, parts = (tmp_path / name for name in ("staged.yaml", "whole", "parts"))
    file.write_text(yaml.safe_dump(settings | {"iterations": 5, "earlier": stages}))
    assert command("train", "--config", file, "--out", whole)[0] == 0

    def stop(trainer):
        if trainer.iteration == stop_at:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Reinforce, "on_iteration_end", stop)
        assert command("train", "--config", file, "--out", parts)[0] == 130
    assert command("train", "--resume", parts)[0] == 0
    for name in ("metrics.csv", "config.yaml"):
        assert (parts / name).read_text() == (whole / name).read_text()
    assert not (parts / training.STAGES_FILE).exists()
