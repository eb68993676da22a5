"""Saving and resuming runs, also after kills and failed writes."""

import errno
import os
import random
import signal
import sys
import time
from pathlib import Path

import gpytorch
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qrkhs import TrainingError, load_policy
from qrkhs.envs import make_env
from qrkhs.modules import DeltaKernel, make_policy, prune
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
from qrkhs.trainers.output import checkpoint, folder
from tests.support import POLICY_NAMES, close, random_mdp, random_policy, refused

pytestmark = pytest.mark.usefixtures("no_pictures")


class Counter(Callback):
    total = 0.0

    def on_iteration_end(self, trainer):
        self.total += trainer.metrics["gradient/norm"]
        trainer.log("total", self.total)

    def state_dict(self):
        return {"total": self.total}

    def load_state_dict(self, state):
        self.total = state["total"]


def steps_by_tag(run):
    events = EventAccumulator(str(run), {"scalars": 0}, purge_orphaned_data=False).Reload()
    return {tag: [event.step for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def build(kind, task, out=None):
    env = (
        make_env("point-mass", bits=2, horizon=3, action_bits=1, noise=0)
        if task == "finite"
        else make_env(task, horizon=17)
    )
    callbacks = [GrowCentres(count=2), ThinCentres(2, count=5), LearnKernel(3), Counter()]
    options = {"rollouts": 4, "steps": 12, "replay": 3} if hasattr(kind, "update_critic") else {}
    options |= {"precondition": task != "finite"} if kind is CQRNAC else {}
    options |= (
        {"estimator": "central-difference", "queries": 1e5} if kind is NumericalGradient else {}
    )
    policy = make_policy("gaussian", env, centres=4)
    return kind(env, policy, callbacks=callbacks, out=out, curve_trials=0, seed=3, **options)


@pytest.mark.parametrize(
    ("kind", "task"),
    [(k, task) for k in (Reinforce, CQRAC, DCQRAC, CQRNAC) for task in ("finite", "Pendulum-v1")]
    + [(CQRNAC, "CartPole-v1"), (NumericalGradient, "finite")],
)
def test_four_iterations_equal_two_and_two(kind, task, tmp_path):
    whole = build(kind, task, tmp_path / "whole")
    expected = whole.fit(4)
    build(kind, task, tmp_path / "parts").fit(2)
    resumed = build(kind, task).resume(tmp_path / "parts")
    result = resumed.fit(2)
    assert (result.value, result.queries, result.env_steps) == (
        expected.value,
        expected.queries,
        expected.env_steps,
    )
    for found, wanted in zip(resumed.policy.parameters(), whole.policy.parameters(), strict=True):
        assert torch.equal(found, wanted)
    assert (tmp_path / "parts/metrics.csv").read_bytes() == (
        tmp_path / "whole/metrics.csv"
    ).read_bytes()
    assert steps_by_tag(tmp_path / "parts") == steps_by_tag(tmp_path / "whole")


def small(out=None, **options):
    return CQRAC("state-control", out=out, rollouts=20, curve_trials=0, **options)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_twenty_kills_at_random_moments_lose_nothing(tmp_path, monkeypatch):
    # Saving after nearly every iteration makes many of the kills fall inside a write.
    save = folder.RunFolder.save
    monkeypatch.setattr(
        folder.RunFolder, "save", lambda self, t: (save(self, t), setattr(self, "_next_save", 0))
    )
    small(tmp_path).fit(1)
    moments, reached = random.Random(0), [1]
    for _ in range(20):
        child = os.fork()
        if not child:
            try:
                small().resume(tmp_path).fit(10**6)
            finally:
                os._exit(1)
        time.sleep(moments.uniform(0.01, 0.25))
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        reached.append(checkpoint.load(tmp_path)["trainer"]["iteration"])
    assert reached == sorted(reached)
    resumed, unbroken = small().resume(tmp_path), small()
    resumed.fit(2)
    unbroken.fit(reached[-1] + 2)
    assert resumed.history == unbroken.history
    steps = steps_by_tag(tmp_path)
    assert steps["train/value"] == list(range(1, reached[-1] + 3))
    assert all(len(set(each)) == len(each) for each in steps.values())


def test_a_failed_write_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    trainer = small(tmp_path)
    trainer.fit(2)

    def full_disk(contents, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", full_disk)
        with pytest.raises(TrainingError, match="cannot write.*No space"):
            trainer.fit(2)
    assert small().resume(tmp_path).fit(1).iterations == 3
    assert not list(tmp_path.glob("*.partial"))


def test_one_writer_at_a_time(tmp_path):
    class Intruder(Callback):
        def on_fit_start(self, trainer):
            with refused("another process is writing"):
                small().resume(tmp_path)

    first, second = small(tmp_path, callbacks=[Intruder()]), small(tmp_path)
    first.fit(1)
    with refused("already exists"):
        second.fit(1)
    with refused("already exists"):
        small(tmp_path)
    stale = small(callbacks=[Callback()]).resume(tmp_path)
    first.fit(1)
    with refused("has moved .* on"):
        stale.fit(1)


def test_huge_query_totals_are_logged_exactly(tmp_path):
    result = Reinforce(
        "state-control", estimator="mc", queries=10**15 - 1, out=tmp_path, curve_trials=0
    ).fit(11)
    assert result.queries == 11 * (10**15 - 1) > 2**53
    assert steps_by_tag(tmp_path)["by_queries/value"][-1] == result.queries
    assert f",{result.queries}," in (tmp_path / "metrics.csv").read_text()


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in POLICY_NAMES]
    + [
        ("gaussian", {"kernel": gpytorch.kernels.MaternKernel(nu=2.5), "centres": [[0.5], [2]]}),
        ("softmax", {"kernel": DeltaKernel()}),
        ("gip", {"kernel": "delta", "centres": [[0], [3]]}),
    ],
)
def test_every_policy_loads(name, options, tmp_path, generator, monkeypatch):
    monkeypatch.setattr(folder.RunFolder, "finish", lambda *args: None)
    env = random_mdp(0)
    policy = random_policy(name, env, **options)
    if options.get("kernel") == "delta":
        assert not prune(policy, generator).all()
    CQRAC(env, policy, out=tmp_path, curve_trials=0).fit(2)
    close(load_policy(tmp_path).probabilities(), policy.probabilities(), 0)


def test_a_part_without_a_name_is_loaded_into_a_given_policy(tmp_path, control):
    def policy():
        return make_policy("softmax", control, kernel=gpytorch.kernels.RBFKernel() + DeltaKernel())

    trainer = Reinforce(control, policy(), out=tmp_path, curve_trials=0)
    trainer.fit(2)
    with refused("into=policy"):
        load_policy(tmp_path)
    close(load_policy(tmp_path, into=policy()).probabilities(), trainer.policy.probabilities(), 0)


class Bomb:
    def __reduce__(self):
        return sys.exit, ("a checkpoint ran code",)


def test_bad_checkpoints_are_refused(tmp_path):
    small(tmp_path).fit(1)
    path = tmp_path / "checkpoint.pt"
    whole, contents = path.read_bytes(), torch.load(path, weights_only=True)
    for data in (
        b"",
        b"text",
        whole[: len(whole) // 2],
        whole.replace(b"gradient/norm", b"gradient/nurm"),
    ):
        path.write_bytes(data)
        with refused("cut short, damaged"):
            load_policy(tmp_path)
    for data, message in [
        ({"weight": torch.ones(2)}, "not a qrkhs checkpoint"),
        (contents | {"curves": Bomb()}, "not a qrkhs checkpoint"),
        (contents | {"qrkhs_format": 3}, "format 3.*upgrade"),
    ]:
        torch.save(data, path)
        with refused(message):
            small().resume(tmp_path)
    with refused("no checkpoint"):
        load_policy(Path(tmp_path, "elsewhere"))


def test_state_that_could_not_be_loaded_is_refused_before_training(tmp_path):
    class Hoarder(Callback):
        def state_dict(self):
            return {"thing": object()}

    with refused("only tensors"):
        small(tmp_path, callbacks=[Hoarder()]).fit(1)
    assert small(tmp_path).fit(1).iterations == 1
