"""CQRNAC's schedules are rescaled to the length of the run, unless the user has set them."""

from pathlib import Path

import pytest
import yaml

from qrkhs.envs import make_env
from qrkhs.modules import make_policy
from qrkhs.trainers import CQRNAC
from qrkhs.trainers.output import folder

pytestmark = pytest.mark.usefixtures("scratch_folder")


@pytest.fixture(autouse=True)
def no_closing_files(monkeypatch):
    monkeypatch.setattr(folder.RunFolder, "finish", lambda *args: None)


def after_one_iteration(total, **options):
    env = make_env("Pendulum-v1", horizon=20)
    policy = make_policy("gaussian", env, centres=12)
    trainer = CQRNAC(env, policy, "exact", rollouts=2, curve_trials=0, **options)
    trainer.fit(1, total_steps=total)
    return trainer


@pytest.mark.parametrize(("total", "steps", "sigma"), [(1e5, 100, 0.386), (1e6, 1000, 0.26)])
def test_schedules_are_rescaled_to_the_run(total, steps, sigma):
    trainer = after_one_iteration(total)
    iterations = total / (2 * steps)
    assert trainer.env_steps == 2000 + 2 * steps
    assert trainer.kl_decay**iterations == pytest.approx(0.97**62.5)
    assert trainer.shrink ** (iterations / 2) == pytest.approx(sigma, rel=0.01)


def test_given_schedules_are_kept_even_at_their_default_values():
    trainer = after_one_iteration(1e6, steps=100, kl_decay=0.97, out="run")
    assert (trainer.steps, trainer.kl_decay) == (100, 0.97)
    assert trainer.shrink > 0.99
    options = yaml.safe_load(Path("run/config.yaml").read_text())["algo_options"]
    assert (options["steps"], options["kl_decay"], options["shrink"]) == (100, 0.97, None)
    trainer.shrink = 0.5
    trainer.fit(1)
    assert trainer.shrink == 0.5


def test_a_finite_mdp_keeps_its_schedules():
    trainer = CQRNAC("state-control", rollouts=10)
    trainer.fit(1, total_steps=1e7)
    assert (trainer.kl_decay, trainer.shrink) == (0.97, 0.97)
