import csv
import json
from pathlib import Path

import pytest

from qrkhs.experiments import resource_report
from qrkhs.modules import make_policy
from tests.support import command

pytestmark = pytest.mark.usefixtures("scratch_folder")


def rows(folder):
    return list(csv.DictReader(Path(folder, "curves.csv").read_text().splitlines()))


def test_curves_writes_its_files_and_leaves_gaps():
    flags = [
        "--estimators",
        "mc,qbounded,exact",
        "--budgets",
        "10,1e3,1e5,1e7",
        "--trials",
        50,
        "--out",
        "c",
    ]
    code, out, _ = command("curves", "--algo", "reinforce", *flags)
    assert code == 0
    assert list(rows("c")[0])[:4] == ["estimator", "queries", "error_median", "error_p95"]
    assert [row["queries"] for row in rows("c") if row["estimator"] == "qbounded"] == [
        "1000",
        "100000",
        "10000000",
    ]
    found = json.loads(Path("c/summary.json").read_text())["estimators"]["qbounded"]
    assert found["crossover_interval"][0] < found["crossover"] < found["crossover_interval"][1]
    assert f"{found['crossover']:,.0f}" in out
    assert Path("c/curves.pdf").read_bytes().startswith(b"%PDF")
    assert list(Path("c").glob("events.out.tfevents.*"))
    assert "already exists" in command("curves", *flags)[2]
    assert (
        "the least that an estimator takes is 130"
        in command("curves", "--estimators", "qbounded", "--budgets", 5)[2]
    )


def test_curves_of_the_return_at_a_checkpoint():
    command("train", "--iterations", 30, "--out", "run", "--algo-options.curve_trials", 0)
    flags = ["--of", "return", "--estimators", "mc", "--budgets", 1, "--trials", 500]
    command("curves", *flags, "--out", "first")
    command("curves", *flags, "--checkpoint", "run", "--out", "trained")
    # Half of the uniform policy's episodes return 0, and so miss by its whole value.
    assert float(rows("first")[0]["error_median"]) == pytest.approx(0.6775)
    assert float(rows("trained")[0]["error_median"]) != pytest.approx(0.6775)


def test_a_pool_shows_its_floor():
    flags = ["--env", "MountainCar-v0", "--horizon", 20, "--policy-options.centres", 8]
    assert "floor" in command("curves", *flags, "--budgets", "1e4,1e6", "--trials", 5)[1]
    assert "floor" in command("train", *flags, "--iterations", 1, "--out", "run")[1]
    assert json.loads(Path("run/summary.json").read_text())["optimal_value"] is None
    assert "[-20, -20]" in command("evaluate", "run", "--episodes", 3)[1]
    assert Path("run/policy.png").exists()
    assert (
        "kappa_p"
        in command("resources", *flags, "--policy", "gaussian", "--trials", 3, "--epsilon", 0.1)[1]
    )


def test_the_resource_report_on_state_control(control):
    report = resource_report(control, make_policy("kronecker", control), 0.01, norm=1, trials=200)
    constants = {
        key: report.constants[key] for key in ("d", "B_p", "D", "r_max", "trajectory_qubits")
    }
    assert constants == pytest.approx(
        {"d": 8, "B_p": 2, "D": 1, "r_max": 1, "trajectory_qubits": 15}
    )
    formulas = {row["algorithm"]: row["quantum"] for row in report.formulas}
    assert formulas["reinforce"] == pytest.approx(2 * 3 / (0.01 * 0.1))
    assert formulas["numerical"] == pytest.approx(8**0.5 * 3**2 / (0.01 * 0.1))
    measured = {(row["algorithm"], row["estimator"]): row for row in report.measured}
    bounded = measured["reinforce", "qbounded"]
    assert bounded["guaranteed"] == 13 * bounded["depth"]
    # The error curve is about 500 / queries.
    assert bounded["needed"] == pytest.approx(5e4, rel=0.25)
