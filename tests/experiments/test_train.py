import codecs
import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qrkhs import load_policy
from qrkhs.experiments import yaml_files
from qrkhs.experiments.config import Config
from tests.support import command, refused

QUICK = ["--algo-options.curve_trials", 0]
DATA = Path(__file__).parents[1] / "data"


pytestmark = pytest.mark.usefixtures("scratch_folder")


def metrics(run):
    return Path(run, "metrics.csv").read_text()


def test_the_main_job():
    code, out, _ = command("train")
    (run,) = Path("runs").iterdir()
    summary, config = (
        json.loads((run / "summary.json").read_text()),
        yaml_files.read(run / "config.yaml"),
    )
    assert code == 0
    assert "1.3764" in out
    assert [config[key] for key in ("algo", "policy", "kernel", "estimator")] == [
        "cqrac",
        "gaussian",
        "matern",
        "qbounded",
    ]
    assert summary["value"] > 0.99 * summary["optimal_value"]
    events = EventAccumulator(str(run)).Reload()
    assert events.Scalars("by_queries/gap")[-1].step == summary["queries"]
    assert events.Scalars("train/value")[-1].value == pytest.approx(summary["value"])
    for name in ("mc", "qbounded"):
        assert [event.step for event in events.Scalars(f"error_vs_queries/{name}")] == [
            10**k for k in range(3, 9)
        ]
    assert events.Tags()["images"] == ["figures/error_vs_queries"]
    assert events.PluginTagToContent("hparams")


def test_a_runs_configuration_repeats_it_wherever_it_is_moved():
    np.savez(
        "tâche 1.npz",
        transitions=np.full((3, 2, 3), 1 / 3),
        rewards=np.eye(3, 2),
        initial=[0.1, 0.2, 0.7],
    )
    flags = [
        "--env",
        "tâche 1.npz",
        "--horizon",
        4,
        "--kernel",
        "rbf",
        "--critic",
        "kernel-ridge",
        "--epsilon",
        "1e-2",
    ]
    flags += [
        "--callbacks",
        "[learn-kernel, {name: thin-centres, every: 2, count: 2}]",
        "--iterations",
        3,
    ]
    assert command("train", *flags, *QUICK, "--out", "a")[0] == 0
    Path("tâche 1.npz").unlink()
    Path("a").rename("déjà vu")
    assert (
        command("train", "--config", "déjà vu/config.yaml", "--iterations", 5, "--out", "b")[0] == 0
    )
    assert command("train", "--resume", "déjà vu", "--iterations", 5)[0] == 0
    assert metrics("déjà vu") == metrics("b")
    assert "is the new total" in command("train", "--resume", "b", "--iterations", 2)[2]
    assert "keeps the run's lr" in command("train", "--resume", "b", "--lr", 2)[2]
    assert "--resume" in command("train", "--out", "b")[2]


def test_flags_take_precedence_and_drop_what_no_longer_applies():
    Path("c.yaml").write_text(
        "{policy: gaussian, policy_options: {sigma: 2, centres: 3}, queries: 1e5, seed: 4}"
    )
    merged = yaml.safe_load(
        command("train", "--config", "c.yaml", "--policy_options.sigma=3", "--print-config")[1]
    )
    assert (
        merged["policy_options"]["sigma"],
        merged["policy_options"]["centres"],
        merged["queries"],
    ) == (3, 3, 10**5)
    merged = yaml.safe_load(
        command(
            "train", "--config", "c.yaml", "--policy", "gip", "--epsilon", 0.1, "--print-config"
        )[1]
    )
    assert (merged["policy"], merged["queries"], merged["seed"]) == ("gip", None, 4)


TEXT = """# réglages
estimator: mc
lr: 0.001
queries: 1000000
seed: 10
policy_options:
  sigma: 0.02
"""


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + TEXT.replace("\n", "\r\n").encode(),
        *(TEXT.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        TEXT.replace("0.001", "1e-3").replace("1000000", "1e6").replace("0.02", "2E-2").encode(),
        TEXT.replace("1000000", "1_000_000").replace("d: 10", "d: 010").encode(),
        TEXT.replace(": ", ":\xa0").replace("\n", "\t\n").encode(),
        TEXT.replace("policy_options:\n  sigma", "policy-options.sigma")
        .replace("0.001", "'1e-3'")
        .encode(),
        TEXT.upper().encode(),
    ],
)
def test_files_as_people_save_them(data):
    Path("plain.yaml").write_text(TEXT, encoding="utf-8")
    Path("mes réglages.yaml").write_bytes(data)
    expected = command("train", "--config", "plain.yaml", "--print-config")
    assert "lr: 0.001\nseed: 10" in expected[1]
    assert command("train", "--config", "mes réglages.yaml", "--print-config") == expected


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("quereis: 5", "did you mean 'queries'"),
        ("policy_options: {sigam: 1}", "did you mean 'sigma'"),
        ("algo_options: {rollout: 1}", "did you mean 'rollouts'"),
        ("lr: 0,1", "'lr' must be float"),
        ("lr: 1\nLR: 2", "line 2: LR is given twice"),
        ("lr: [1", "line 1"),
        ("lr:0.1", "space after the colon"),
        ("lr: !!python/object/apply:sys.exit [0]", "constructor"),
        ("out: caf\udce9", "save it as UTF-8"),
        ("format: 3", "upgrade"),
        pytest.param("#" * 2**21, "above the limit", id="long"),
        pytest.param(LAUGHS, "above the limit", id="aliases"),
        pytest.param("a: " + "[" * 5000, "not readable", id="deep"),
    ],
)
def test_bad_files_are_refused(text, message):
    Path("c.yaml").write_text(text, errors="surrogateescape")
    assert_refused(["--config", "c.yaml"], message)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--gamma 1.5", "gamma must be a number in (0, 1]"),
        ("--estimator qbonded", "choose from qbounded, qwindowed"),
        ("--algo ppo", "choose from cqrac, reinforce"),
        ("--algo no.Such", "cannot import"),
        ("--algo os.getcwd", "must subclass Trainer"),
        ("--queries 3", "the least is 130"),
        ("--queries 1e5 --epsilon 0.1", "not both"),
        ("--epsilon 1e-20", "raise epsilon"),
        ("--iterations -1", "iterations must be"),
        ("--seed x", "'seed' must be int"),
        ("--estimator qgradient", "numerical algorithm only"),
        ("--algo reinforce --critic tabular", "has no critic"),
        ("--env missing.npz", "cannot read"),
        ("--env-options.bits 40", "from 1 to 8"),
        ("--device cuda:99", "use cpu"),
        ("--iteratons 3", "did you mean '--iterations'"),
        ("--lr", "expected one argument"),
        ("--resume nowhere", "no checkpoint"),
        ("--config nowhere.yaml", "cannot read"),
    ],
)
def test_bad_flags_are_refused(flags, message):
    assert_refused(flags.split(), message)


def assert_refused(flags, message):
    code, out, err = command("train", *flags)
    (line,) = err.split("\r")[-1].splitlines()
    assert (code, out) == (2, "")
    assert message in line
    assert not list(Path().glob("runs/*"))


MODULE = """
import pathlib, torch
from qrkhs.modules import Policy
pathlib.Path("imported").touch()

class Linear(Policy):
    def __init__(self, env, gain: float = 1.0):
        super().__init__(env)
        self.gain, self.layer = gain, torch.nn.Linear(2, 4, dtype=torch.float64)

    def forward(self, states):
        return (self.gain * self.layer(states)).softmax(-1)
"""


def test_a_users_class_is_imported_only_when_asked_for():
    Path("my_policy.py").write_text(MODULE)
    flags = ["--policy", "my_policy.Linear", "--policy-options.gain", 2, "--iterations", 3, *QUICK]
    assert (
        command("train", *flags, "--out", "a")[0] == command("train", *flags, "--out", "b")[0] == 0
    )
    assert metrics("a") == metrics("b")
    del sys.modules["my_policy"]
    Path("imported").unlink()
    with refused("my_policy.Linear.*trust"):
        load_policy("a")
    assert command("evaluate", "a")[0] == command("curves", "--checkpoint", "a")[0] == 2
    assert not Path("imported").exists()
    assert load_policy("a", trust=True).gain == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_prints_how_to_resume(number):
    flags = ["--iterations", "1000000", "--out", "my run", "--algo-options.curve_trials", "0"]
    process = subprocess.Popen(
        [sys.executable, "-m", "qrkhs.train", *flags], stderr=subprocess.PIPE, text=True
    )
    try:
        while not Path("my run/metrics.csv").exists() or metrics("my run").count("\n") < 4:
            assert process.poll() is None
            time.sleep(0.05)
        assert "another process" in command("train", "--resume", "my run")[2]
        process.send_signal(number)
        err = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    done = metrics("my run").count("\n") - 1
    assert process.returncode == 128 + number
    assert err.endswith(
        f"iteration {done}; continue with: python -m qrkhs.train --resume 'my run'\n"
    )
    assert command("train", "--resume", "my run", "--iterations", done)[0] == 0


def test_help_loads_no_pytorch():
    script = "import sys, qrkhs.train as t\ntry: t._main(['--help'])\n"
    script += "finally: print('torch' in sys.modules)"
    out = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert out.endswith("False\n")
    assert all(f"--{name.replace('_', '-')} " in out for name in vars(Config()))


@pytest.mark.parametrize("name", ["lake", "pendulum"])
@pytest.mark.parametrize("version", [1, 2])
def test_runs_of_every_format_still_open(version, name):
    """These folders were written when their format was new, and must never be written again."""
    shutil.copytree(DATA / f"format-{version}" / name, "old")
    before = list(csv.DictReader(metrics("old").splitlines()))
    value = json.loads(Path("old/summary.json").read_text())["value"]
    assert f"{value:.4g}"[:-1] in command("evaluate", "old")[1].splitlines()[0]
    assert command("train", "--config", "old/config.yaml", "--out", "new")[0] == 0
    assert command("train", "--resume", "old", "--iterations", 3)[0] == 0
    assert list(csv.DictReader(metrics("old").splitlines()))[:2] == before
