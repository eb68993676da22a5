"""Depth and noise in the commands, the device map, and the gates of an oracle call."""

import csv
import json
from pathlib import Path

import pytest
import torch
from qiskit import transpile

from qrkhs.circuits import Circuit, to_qiskit
from qrkhs.estimators import Estimator, Hardware, QBounded
from qrkhs.experiments import compare
from qrkhs.experiments.build import build_trainer
from qrkhs.experiments.comparison import workers
from qrkhs.experiments.config import Config
from qrkhs.experiments.gates import error_per_gate, two_qubit_gates
from qrkhs.experiments.sweeps.plan import plan
from qrkhs.trainers import Reinforce
from tests.support import command, refused

pytestmark = pytest.mark.usefixtures("scratch_folder")

TRAIN = "train --algo reinforce --iterations 2 --queries 1e5 --algo-options.curve_trials 0"
LOCK = (
    "compare --env lock --env-options.length 10 --algo reinforce --policy softmax --lr 3 "
    "--algo-options.baseline none --seeds 10 --tuning-seeds 10 --iterations 2 --workers 1"
    " --rivals none"
)


def run(words):
    return command(*words.split())


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def column(folder, name):
    return [float(row[name]) for row in rows(f"{folder}/metrics.csv") if row[name]]


class Deep(Estimator):
    """An estimator with its own option `noise`, which runs 21 calls whatever the depth limit."""

    def __init__(self, noise="mine"):
        assert noise == "mine"

    def run(self, device, target):
        ones = torch.ones(device.trials, device.dim).double()
        return device.amplify(10 * ones, ones)


def test_flags_and_options_give_the_same_run_which_repeats_and_resumes():
    assert run(f"{TRAIN} --max-depth 50 --noise 1e-3 --out flags")[0] == 0
    options = "--estimator-options.max_depth 50 --estimator-options.noise 1e-3"
    assert run(f"{TRAIN} {options} --out options")[0] == 0
    assert run("train --config flags/config.yaml --iterations 1 --out again")[0] == 0
    assert run("train --resume again --iterations 2")[0] == 0
    assert run(f"{TRAIN} --out ideal")[0] == 0
    errors = {f: column(f, "gradient/error") for f in ("flags", "options", "again", "ideal")}
    assert errors["flags"] == errors["options"] == errors["again"] != errors["ideal"]
    assert max(column("flags", "estimator/depth")) <= 50 < min(column("ideal", "estimator/depth"))
    for words, message in [
        ("train --resume flags --noise 0.01", "keeps the run's noise"),
        ("train --config options/config.yaml --noise 0.01", "give it in one place"),
        (f"{TRAIN} --noise 1", "noise must be"),
        (f"{TRAIN} --max-depth 0", "max_depth must be"),
        (f"{TRAIN} --max-depth 3", "the least max_depth that works"),
        (f"{LOCK} --device-map --noise 1e-3", "sets the noise itself"),
        (f"{LOCK} --device-map 0.1,2", "each level of device_map"),
        (f"{LOCK} --device-map --estimators mc", "a classical and a quantum"),
        (f"{LOCK} --grid noise=0,0.1", "cannot be in the grid"),
    ]:
        code, _, error = run(words + " --out refused" * ("resume" not in words))
        assert (code, message in error, Path("refused").exists()) == (2, True, False), error


def test_the_limits_apply_to_a_users_estimator_and_one_that_a_trainer_fixes():
    code, _, error = run(f"{TRAIN} --estimator {__name__}.Deep --max-depth 20 --noise 0.1 --out a")
    assert (code, "max_depth is 20" in error) == (2, True)

    class Fixed(Reinforce):
        def __init__(self, env, policy=None, estimator=None, **options):
            super().__init__(env, policy, QBounded(), **options)

    assert build_trainer(Config(algo=Fixed, noise=1e-3)).estimator.hardware.noise == 1e-3


def test_curves_and_sweeps_take_the_limits():
    curves = "curves --algo reinforce --estimators mc,qwindowed --budgets 1e6,1e8,1e10 --trials 50"
    assert run(f"{curves} --max-depth 200 --out c")[0] == 0
    slope = json.loads(Path("c/summary.json").read_text())["estimators"]["qwindowed"]["slope"]
    assert -0.6 < slope < -0.4
    (job,) = plan(Config(noise=1e-3), {"max-depth": [40]}, None, Path("s"))
    assert build_trainer(job.config).estimator.hardware == Hardware(40, 1e-3)


@pytest.mark.usefixtures("no_pictures")
def test_the_map_names_where_the_gain_is_gone(monkeypatch):
    code, out, _ = run(f"{LOCK} --estimators mc,qamplified --device-map 1e-3,0.5 --out m")
    assert code == 0
    found = json.loads(Path("m/summary.json").read_text())["device_map"]
    assert (found["holds_at"], found["gone_at"]) == (1e-3, 0.5)
    assert found["sentence"] in out
    table = rows("m/device_map.csv")
    assert [float(row["noise"]) for row in table] == [0, 1e-3, 0.5]
    assert int(table[1]["depth"]) > int(table[2]["depth"]) == 1
    assert Path("m/device_map.png").stat().st_size > 10_000
    # The classical estimator ran only once, and a resume finds every run in the cache.
    assert '"mc"' not in Path("m/noise-0.5/runs.jsonl").read_text()
    monkeypatch.setattr(workers, "make_run", None)
    assert run("compare --resume m --workers 1")[1] == out


def test_a_map_leaves_out_what_cannot_run():
    settings = {
        "lr": 3,
        "iterations": 2,
        "seeds": 10,
        "tuning_seeds": 10,
        "rivals": "none",
        "workers": 1,
    }
    settings |= {"env_options": {"gap": 1e-3}, "algo_options": {"baseline": "none"}}
    found = compare("faint", "reinforce", "mc,qwindowed", device_map=[0.3], **settings).device_map
    assert "the most noise that works" in found.levels[1].left_out["qwindowed"]
    assert (found.holds_at, found.gone_at) == (0, 0.3)
    with refused("1 to 50 levels"):
        compare("faint", device_map=[])


def test_gates_are_those_of_the_transpiler():
    frame = Circuit(a=2, b=1)
    (first, second), (target,) = frame["a"], frame["b"]
    plain = frame.h(first).x(second, when={first: 0}).x(target, when={first: 1, second: 1})
    plain = plain.ry(first, 0.3, when={target: 1})
    whole = transpile(to_qiskit(plain), basis_gates=["u", "cx"], optimization_level=0)
    assert two_qubit_gates(plain) == whole.count_ops()["cx"] == 1 + 6 + 2
    wide = Circuit(a=10, b=1)
    assert two_qubit_gates(wide.ry(("b", 0), torch.arange(1.0, 1025), wide["a"])) == 1024
    assert (1 - error_per_gate(0.2, 50)) ** 50 == pytest.approx(0.8)


def test_resources_turns_noise_into_an_error_rate_per_gate():
    code, out, _ = run("resources --horizon 2 --noise 1e-3 --trials 2 --epsilon 0.1 --out r")
    gates = json.loads(Path("r/resources.json").read_text())["gates"]
    assert (code, "error_per_gate" in out) == (0, True)
    assert [row["circuit"] for row in gates[:4]] == ["episode", "reinforce", "cqrac", "cqrnac"]
    for row in gates[:-1]:
        assert row["two_qubit_gates"] >= gates[0]["two_qubit_gates"] > 0
        assert row["error_per_gate"] == pytest.approx(1e-3 / row["two_qubit_gates"], 1e-3)
