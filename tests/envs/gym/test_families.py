"""Gymnasium's own small environments, from the command line.

The episodes are short here; benchmarks/environments.py runs them with no option at all.
"""

import json

import gymnasium
import pytest

from qrkhs import load_policy
from qrkhs.trainers.output import figures
from tests.support import command

FAMILIES = ("gymnasium.envs.classic_control", "gymnasium.envs.toy_text")
IDS = [
    name for name, spec in gymnasium.registry.items() if str(spec.entry_point).startswith(FAMILIES)
]


@pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", IDS)
def test_it_trains_resumes_is_evaluated_and_acts(name, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "learning_figure", lambda *arguments: None)
    monkeypatch.setattr(figures, "save", lambda *arguments: None)
    options = json.dumps({"steps": 2, "rollouts": 4, "curve_trials": 0})
    start = "--env", name, "--horizon", 4, "--estimator", "mc", "--algo-options", options
    assert command("train", *start, "--iterations", 1, "--out", tmp_path)[0] == 0
    assert command("train", "--resume", tmp_path, "--iterations", 2)[0] == 0
    value = json.loads((tmp_path / "summary.json").read_text())["value"]
    assert float(command("evaluate", tmp_path)[1].split()[1]) == pytest.approx(value, rel=1e-4)
    env = gymnasium.make(name)
    assert env.action_space.contains(load_policy(tmp_path).act(env.reset(seed=0)[0]))
