"""The training loop, its hooks and the callbacks."""

import random

import numpy as np
import pytest
import torch

from qrkhs import TrainingError, load_policy
from qrkhs.envs import make_env
from qrkhs.modules import make_policy
from qrkhs.trainers import (
    CQRAC,
    CQRNAC,
    DCQRAC,
    Callback,
    GrowCentres,
    LearnKernel,
    NumericalGradient,
    Reinforce,
    ThinCentres,
)
from qrkhs.trainers.output import checkpoint
from qrkhs.trainers.replay_buffer import ReplayBuffer
from tests.support import Toy, close, random_policy, refused


def test_the_trainer_equals_a_plain_pytorch_loop(control):
    trained, reference = (random_policy("gaussian", control) for _ in range(2))
    Reinforce(control, trained, "exact", lr=0.05).fit(10)
    optimizer = torch.optim.Adam(reference.trainable(), lr=0.05)
    for _ in range(10):
        optimizer.zero_grad()
        (-control.value(reference.probabilities())).backward()
        optimizer.step()
    close(trained.weights, reference.weights)


def test_hooks_run_in_order_and_can_log_and_stop():
    calls = []

    class Watcher(Callback):
        def on_fit_start(self, trainer):
            calls.append("callback start")

        def on_iteration_end(self, trainer):
            calls.append(f"callback {trainer.iteration}")
            trainer.should_stop = trainer.metrics["mine"] == 4

    class Mine(Reinforce):
        def configure_optimizer(self):
            return torch.optim.SGD(self.policy.trainable(), lr=0)

        def on_iteration_end(self):
            calls.append(f"trainer {self.iteration}")
            self.log("mine", torch.tensor(2.0) * self.iteration)

        def on_fit_end(self):
            calls.append("trainer end")

    result = Mine("state-control", callbacks=[Watcher()]).fit(9)
    assert calls == [
        "callback start",
        "trainer 1",
        "callback 1",
        "trainer 2",
        "callback 2",
        "trainer end",
    ]
    assert (result.iterations, result.value) == (2, pytest.approx(0.6775))


def test_the_critics_rollouts_are_charged_and_its_floor_is_logged():
    trainer = CQRAC("state-control", estimator="mc", queries=10**12, rollouts=10)
    result = trainer.fit(3)
    assert (result.queries, result.env_steps) == (3 * (10**12 + 10), 90)
    assert trainer.metrics["gradient/error"] < 1e-4 < 1e-2 < trainer.metrics["gradient/true_error"]


def test_budgets_follow_epsilon_and_the_present_bounds():
    trainer = CQRAC("state-control", epsilon=1e-3, delta=1e-6)
    trainer.fit(10)
    assert len({row["estimator/queries"] for row in trainer.history}) == 10
    assert max(row["gradient/error"] for row in trainer.history) <= 1e-3


def test_output_and_curves_change_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quiet, loud = CQRAC("state-control"), CQRAC("state-control", out=tmp_path / "run")
    quiet.gradient_oracle()
    quiet.fit(3)
    assert not list(tmp_path.iterdir())
    loud.fit(3)
    assert quiet.history == loud.history


def test_the_global_random_state_is_left_alone(tmp_path):
    def state():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = state()
    Reinforce("state-control", "kronecker").fit(2)
    CQRNAC(make_env("Pendulum-v1", horizon=5), out=tmp_path, steps=9, curve_trials=0).fit(2)
    load_policy(tmp_path).act([1, 0, 0], greedy=False)
    assert state() == before
    assert torch.get_default_dtype() == torch.float32


def test_the_covariance_shrinks_to_its_floor():
    trainer = CQRAC("state-control", shrink=0.25, least_sigma=0.2)
    trainer.fit(4)
    close([row["policy/sigma"] for row in trainer.history], [0.25, 0.125, 0.1, 0.1])


def test_replay_ages_and_forgets(control, generator):
    replay = ReplayBuffer(2, 0.25)
    for episodes in (7, 2, 3):
        replay.add(control.rollout(torch.eye(4), episodes, generator))
    rollouts, weights = replay.everything(CQRAC(control).task.step_weights)
    assert rollouts.rewards.shape == (3, 5)
    close(weights[0], [0.1, 0.1, *[0.8 / 3] * 3])


def test_a_nan_from_the_environment_stops_the_run_and_keeps_the_checkpoint(tmp_path):
    env = make_env(Toy(breaks_at=250), horizon=5)
    trainer = CQRAC(env, rollouts=2, steps=100, out=tmp_path, curve_trials=0)
    trainer.fit(1)
    with pytest.raises(TrainingError, match="iteration 3: the environment returned a reward"):
        trainer.fit(5)
    assert checkpoint.load(tmp_path)["trainer"]["iteration"] in (1, 2)


def test_a_nan_from_the_update_stops_the_run_and_keeps_the_checkpoint(tmp_path):
    class Broken(Reinforce):
        def on_iteration_end(self):
            self.optimizer.param_groups[0]["lr"] = float("nan")

    with pytest.raises(TrainingError, match="iteration 2: the updated policy is NaN"):
        Broken("state-control", out=tmp_path, curve_trials=0).fit(5)
    assert load_policy(tmp_path).weights.isfinite().all()


def test_new_centres_leave_the_policy_as_it_was_and_help_it():
    env = make_env("point-mass", bits=3)
    trainer = CQRAC(env, make_policy("gaussian", env, centres=1))
    fixed = trainer.fit(15).value
    before, moments = (
        trainer.policy.probabilities(),
        trainer.optimizer.state[trainer.policy.weights],
    )
    first = moments["exp_avg"].clone()
    trainer.callbacks.append(GrowCentres(most=10))
    trainer.callbacks[0].on_iteration_end(trainer)
    assert len(trainer.policy.centres) == 5
    close(trainer.policy.probabilities(), before)
    close(moments["exp_avg"][:1], first)
    assert trainer.fit(20).value > fixed + 1
    assert len(trainer.policy.centres.unique(dim=0)) == 10


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (CQRAC, {}),
        (DCQRAC, {}),
        (CQRNAC, {"precondition": False}),
        (Reinforce, {}),
        (NumericalGradient, {}),
    ],
)
def test_training_survives_changes_of_centres_and_kernel(kind, options):
    env = make_env("point-mass", bits=2, horizon=2)
    policy = make_policy("gaussian", env, centres=3)
    lengths = policy.kernel.lengthscale.clone()
    callbacks = [GrowCentres(count=2), ThinCentres(3, count=4), LearnKernel(2)]
    trainer = kind(env, policy, "exact", callbacks=callbacks, **options)
    result = trainer.fit(6)
    assert [row["policy/centres"] for row in trainer.history] == [5, 7, 4, 6, 8, 4]
    assert result.value > trainer.history[0]["train/value"]
    assert not torch.equal(policy.kernel.lengthscale, lengths)
    assert len(policy.trainable()) == 1


def test_kernel_learning_raises_the_value(control):
    policy = make_policy("gaussian", control, kernel_options={"width": 3})
    policy.weights.data = control.spaces.states - 0.5
    start = control.value(policy.probabilities()).item()
    trainer = CQRAC(control, policy, lr=0, shrink=1, callbacks=[LearnKernel(1, 0.2)])
    assert trainer.fit(10).value > start + 0.2


def test_callbacks_that_do_not_fit_are_refused():
    with refused("gaussian or the softmax"):
        Reinforce("state-control", "kronecker", callbacks=["grow-centres"])
    with refused("nothing to learn"):
        Reinforce("FrozenLake-v1", callbacks=["learn-kernel"])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("kind", [Reinforce, CQRAC, DCQRAC, CQRNAC, NumericalGradient])
def test_training_on_cuda(kind, tmp_path):
    trainer = kind("state-control", device="cuda", out=tmp_path)
    assert trainer.fit(40).value > 1.3
    assert trainer.gradient_oracle().mean().is_cuda
    close(load_policy(tmp_path).probabilities(), trainer.policy.probabilities().cpu(), 1e-5)
