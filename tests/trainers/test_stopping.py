"""A run's length in environment steps."""

import json
from pathlib import Path

import pytest
import torch
import yaml

from qrkhs._core.errors import InputWarning
from qrkhs.envs import make_env
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, NumericalGradient, Reinforce
from tests.support import command, refused

pytestmark = pytest.mark.usefixtures("scratch_folder")

WARM_UP = 2000
PENDULUM = make_env("Pendulum-v1", horizon=10)


def small(kind, **options):
    """Return a trainer that takes 40 environment steps per iteration."""
    options |= {} if kind is Reinforce else {"steps": 10}
    return kind(PENDULUM, estimator="exact", rollouts=4, curve_trials=0, **options)


@pytest.mark.parametrize("kind", [Reinforce, CQRAC, DCQRAC, CQRNAC])
@pytest.mark.parametrize("steps", [120, 159])
def test_a_run_takes_the_iterations_that_fit(kind, steps):
    result = small(kind).fit(total_steps=WARM_UP + steps)
    assert (result.iterations, result.env_steps) == (3, WARM_UP + 120)


def test_the_total_holds_until_it_is_reached():
    trainer = small(CQRAC)
    assert trainer.fit(1, total_steps=WARM_UP + 120).iterations == 1
    assert trainer.fit(50).iterations == trainer.fit().iterations == 3
    assert trainer.fit(2).iterations == 5
    with refused("has played 2,200 steps"):
        trainer.fit(total_steps=WARM_UP + 120)
    assert trainer.fit(total_steps=WARM_UP + 240).iterations == 6


def test_a_resumed_run_continues_to_its_total():
    whole = small(CQRNAC)
    whole.fit(total_steps=WARM_UP + 240)
    small(CQRNAC, out="run").fit(2, total_steps=WARM_UP + 240)
    resumed = small(CQRNAC).resume("run")
    resumed.fit()
    assert resumed.history == whole.history
    assert torch.equal(resumed.policy.weights, whole.policy.weights)


def test_steps_on_a_finite_mdp_count_too():
    trainer = CQRAC("state-control", rollouts=10)
    assert trainer.fit(total_steps=35 * trainer.env.horizon).iterations == 3


@pytest.mark.parametrize("kind", [Reinforce, NumericalGradient])
def test_a_run_that_takes_no_environment_steps_is_refused(kind):
    with refused("plays no environment steps"):
        kind("state-control").fit(total_steps=100)


def test_a_total_shorter_than_one_iteration_causes_a_warning():
    with pytest.warns(InputWarning, match="had played 2,040"):
        assert small(CQRAC).fit(total_steps=500).iterations == 1


@pytest.mark.parametrize("steps", [0, -5, 2.5, "many", float("inf")])
def test_bad_totals_are_refused(steps):
    with refused("total_steps must be a whole number"):
        small(CQRAC).fit(total_steps=steps)


def test_the_total_steps_flag():
    def train(*flags):
        status, _, err = command("train", *flags)
        assert status == 0, err
        return json.loads(Path("run/summary.json").read_text())["iterations"]

    steps = 10 * make_env("state-control").horizon
    flags = "--algo-options", "{rollouts: 10, curve_trials: 0}", "--out", "run"
    assert train(*flags, "--total-steps", str(2 * steps)) == 2
    assert train("--resume", "run") == 2
    assert train("--resume", "run", "--iterations", "3") == 3
    assert train("--resume", "run", "--total-steps", str(5 * steps)) == 5
    printed = yaml.safe_load(command("train", "--total-steps", "1e4", "--print-config")[1])
    assert (printed["iterations"], printed["total_steps"]) == (None, 10_000)
