import contextlib
import csv
import json
import os
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from qrkhs._core import files
from qrkhs.experiments.caller import Caller
from qrkhs.experiments.config import Config
from qrkhs.experiments.sweeps import processes
from qrkhs.experiments.sweeps.plan import plan
from qrkhs.experiments.sweeps.report import read_history
from qrkhs.trainers.output import figures
from tests.experiments.stand_in_ray import StandInRay
from tests.support import Toy, command

MODULE = """
import os, pathlib, signal, torch
from qrkhs.trainers import Callback

class Probe(Callback):
    def on_iteration_end(self, trainer):
        trainer.log("threads", torch.get_num_threads())
        trainer._folder._next_save = 0
        if trainer.iteration == 3 and trainer.seed == 1 and pathlib.Path("kill me").exists():
            pathlib.Path("kill me").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        if trainer.iteration == 3 and (sweep := pathlib.Path("stop the sweep")).exists():
            os.kill(int(sweep.read_text()), signal.SIGTERM)
"""
PLAIN = ["--algo", "reinforce", "--algo-options.curve_trials", 0]
FLAGS = [*PLAIN, "--iterations", 4, "--callbacks", "probe.Probe"]
QUICK = [*PLAIN, "--iterations", 2, "--out", "s"]
OWN_TRAINER = """
from qrkhs.trainers import Reinforce

class Mine(Reinforce):
    def step(self, gradient):
        super().step({} * gradient)
"""
REWARD = 1.0


class Paying(Toy):
    """Its reward is the product of `REWARD`, and the number in a file."""

    def __init__(self, file):
        super().__init__()
        self.reward = REWARD * float(Path(file).read_text())

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, self.reward, *rest


@pytest.fixture(scope="module")
def server():
    with processes.fork_server(Caller.current(), 1) as shared:
        yield shared


@pytest.fixture(autouse=True)
def with_a_probe(server, scratch_folder, monkeypatch):
    """Write the probe, and let all sweeps share one fork server, to import PyTorch only once."""
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(processes, "fork_server", lambda *_: contextlib.nullcontext(server))
    Path("probe.py").write_text(MODULE)


@pytest.fixture
def quickly(server, monkeypatch):
    """Draw no figure, and fork where a new interpreter would be started, which takes seconds."""

    def fork(launcher, request, log, stop):
        return processes._run_forked(server, request, stop)

    monkeypatch.setattr(processes.Launcher, "_run_new", fork)
    monkeypatch.setattr(figures, "save", lambda *_: None)


def results(sweep):
    rows = csv.DictReader(Path(sweep, "results.csv").read_text().splitlines())
    return [row | {"seconds": None} for row in rows]


def histories(sweep):
    return {path.parent.name: path.read_text() for path in Path(sweep).glob("*/metrics.csv")}


def test_workers_backends_and_kills_change_no_number(monkeypatch):
    assert command("sweep", *FLAGS, "--seeds", "0-1", "--workers", 1, "--out", "one")[0] == 0
    assert Path("one/learning.png").exists()
    monkeypatch.setattr(figures, "save", lambda *_: None)
    Path("kill me").touch()
    assert command("sweep", *FLAGS, "--seeds", "0,1", "--workers", 2, "--out", "two")[0] == 0
    assert not Path("kill me").exists()
    ray = StandInRay.installed(monkeypatch)  # its run gets a new interpreter; the others are forks
    flags = ["--seeds", "1", "--backend", "ray", "--address", "head:6379", "--out", "ray"]
    assert command("sweep", *FLAGS, *flags)[0] == 0
    assert (ray.addresses, ray.tasks, ray.is_initialized()) == (["head:6379"], 1, False)
    assert results("one") == results("two")
    assert histories("one") == histories("two")
    assert results("ray") == results("one")[1:]
    assert histories("ray") == {"all,seed=1": histories("one")["all,seed=1"]}
    assert len(set(histories("one").values())) == 2
    assert {
        row["threads"]
        for text in histories("two").values()
        for row in csv.DictReader(text.splitlines())
    } == {"1"}


def test_a_failure_ends_no_other_run_and_a_restart_skips_what_is_done(quickly):
    Path("sweep.yaml").write_text("grid: {queries: [3, 1e4]}\nout: s")
    code, _, err = command("sweep", "--config", "sweep.yaml", *FLAGS)
    assert code == 1
    assert "the least is 130" in err
    assert [row["status"] for row in results("s")] == ["failed", "done"]
    summary = Path("s/queries=10000,seed=0/summary.json")
    written = summary.stat().st_mtime_ns
    assert command("sweep", "--grid", "queries=10_000", *FLAGS, "--out", "s")[0] == 0
    assert summary.stat().st_mtime_ns == written
    assert "other settings" in command("sweep", "--config", "sweep.yaml", *FLAGS, "--lr", 1)[2]


def test_a_stopped_sweep_resumes(quickly):
    words = "sweep", *FLAGS, "--out", "s", "--iterations"
    Path("stop the sweep").write_text(str(os.getpid()))
    assert command(*words, 10**6)[0] == 143
    Path("stop the sweep").unlink()
    (before,) = histories("s").values()
    one_more = before.count("\n")  # the header is a line too
    assert one_more > 3
    assert command(*words, one_more)[0] == 0
    assert histories("s")["all,seed=0"].startswith(before)
    assert json.loads(Path("s/all,seed=0/summary.json").read_text())["iterations"] == one_more


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--grid estimatr=mc", "did you mean 'estimator'"),
        ("--grid lr", "KEY=VALUE"),
        ("--grid lr=", "empty"),
        ("--seeds 0-99999999", "above the limit"),
        ("--seeds 0,4-2", "write 2-4"),
        ("--seeds 0-60000,60001-120000", "above the limit"),
        ("--grid env_options.x=1,'1'", "both called"),
        ("--address here:1", "--backend ray"),
        ("--out .", "already exists"),
    ],
)
def test_bad_sweeps_are_refused(flags, message):
    code, _, err = command("sweep", *flags.split())
    assert code == 2
    assert message in err
    assert not Path("runs").exists()


def save_table(path, rewards):
    Path(path).parent.mkdir(exist_ok=True)
    np.savez(path, transitions=np.ones((1, 2, 1)), rewards=[rewards], initial=[1], horizon=1)


def test_finished_runs_do_not_outlive_their_table(quickly):
    save_table("tasks/a.npz", [0, 1])
    Path("tasks/sweep.yaml").write_text("grid: {env: [a.npz]}")
    words = "sweep", "--config", "tasks/sweep.yaml", *QUICK
    assert command(*words)[0] == 0
    assert results("s")[0]["optimal_value"] == "1.0"
    save_table("tasks/a.npz", [0, 1])
    assert command(*words)[0] == 0
    save_table("tasks/a.npz", [1, 0])
    assert "the table has changed" in command(*words)[2]


def test_finished_runs_do_not_outlive_their_class(quickly):
    Path("mine.py").write_text(OWN_TRAINER.format(1))
    assert command("sweep", *QUICK, "--algo", "mine.Mine")[0] == 0
    Path("mine.py").write_text(OWN_TRAINER.format(-1))
    assert "the code has changed" in command("sweep", *QUICK, "--algo", "mine.Mine")[2]


def test_a_run_that_an_early_release_made_with_other_defaults_is_kept_and_named(quickly):
    assert command("sweep", *QUICK)[0] == 0
    job, metrics = Path("s/jobs/all,seed=0.yaml"), Path("s/all,seed=0/metrics.csv")
    job.write_text(job.read_text().partition("\n")[2])  # without the line of its format
    files.write_csv(metrics, [row | {"gradient/norm": 7} for row in read_history(metrics.parent)])
    with pytest.warns(UserWarning, match="earlier release and does not repeat"):
        assert command("sweep", *QUICK)[0] == 0


def test_runs_have_the_callers_task_or_are_refused(quickly, monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Pay-v0", Paying, max_episode_steps=2)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    Path("reward").write_text("3")
    words = "sweep", *QUICK, "--env", "Pay-v0", "--env-options.file", "reward", "--queries", 1000
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "REWARD", 2.0)
        assert "differently in a worker" in command(*words)[2]
    assert command(*words)[0] == 0
    assert results("s")[0]["value"] == "6.0"


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["jobs/cluster.sh", "results.csv"], "already exists"),
        (["jobs/all,seed=1.yaml", "all,seed=0/env.npz"], "not this sweep's"),
    ],
)
def test_other_peoples_files_are_left_alone(names, message):
    for name in names:
        Path("s", name).parent.mkdir(parents=True, exist_ok=True)
        Path("s", name).write_text("mine")
    assert message in command("sweep", *QUICK)[2]
    assert [Path("s", name).read_text() for name in names] == ["mine", "mine"]


@pytest.mark.parametrize("name", ["all,seed=0", "jobs/all,seed=0.log"])
def test_nothing_is_written_through_a_link(name):
    Path("s/jobs").mkdir(parents=True)
    Path("s/jobs/all,seed=1.yaml").touch()
    Path("s", name).symlink_to(Path("elsewhere").absolute())
    assert "is a link" in command("sweep", *QUICK)[2]
    assert not Path("elsewhere").exists()


def test_no_log_is_appended_to_through_a_hard_link():
    Path("s/jobs").mkdir(parents=True)
    Path("s/jobs/all,seed=1.yaml").touch()
    Path("notes").write_text("mine")
    Path("s/jobs/all,seed=0.log").hardlink_to("notes")
    assert "is a link" in command("sweep", *QUICK)[2]
    assert Path("notes").read_text() == "mine"


def test_a_finished_run_counts_only_at_the_length_that_is_asked_for():
    def finished(**length):
        (job,) = plan(Config(**length), {}, None, Path("s"))
        job.folder.mkdir(parents=True, exist_ok=True)
        (job.folder / "config.yaml").write_text("{iterations: null, total_steps: 1000}")
        (job.folder / "summary.json").write_text('{"iterations": 5, "env_steps": 990}')
        return job.summary() is not None

    assert [finished(total_steps=n) for n in (None, 1000, 2000)] == [True, True, False]
    assert [finished(iterations=n, total_steps=2000) for n in (5, 6)] == [True, False]
