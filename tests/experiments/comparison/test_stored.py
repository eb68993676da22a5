"""Comparisons that version 0.2.0 stored. Their folders must never be written again."""

import json
import shutil
from pathlib import Path

import pytest

from qrkhs.estimators import MonteCarlo, QWindowed
from qrkhs.experiments import compare
from qrkhs.modules import SoftmaxPolicy
from qrkhs.trainers import CQRNAC
from tests.support import command

DATA = Path(__file__).parents[2] / "data" / "comparison-1"


def stored_summary(name):
    return json.loads((DATA / name / "summary.json").read_text())


def test_a_stored_comparison_resumes_to_the_same_totals(tmp_path):
    folder = shutil.copytree(DATA / "flags", tmp_path / "old")
    code, _, errors = command("compare", "--resume", folder, "--workers", 1)
    assert code == 0, errors
    found = json.loads((folder / "summary.json").read_text())
    assert found["estimators"] == stored_summary("flags")["estimators"]
    assert (folder / "runs.jsonl").read_text() == (DATA / "flags" / "runs.jsonl").read_text()


@pytest.mark.parametrize("how", ["call", "command"])
def test_classes_are_found_although_their_modules_have_moved(tmp_path, how):
    folder = shutil.copytree(DATA / "classes", tmp_path / "old")
    if how == "call":
        estimators = {"sampling": MonteCarlo, "window": QWindowed()}
        task = {"env_options": {"length": 2}, "algo_options": {"rollouts": 0}}
        sizes = {"iterations": 6, "seeds": 4, "tuning_seeds": 2, "workers": 1}
        compare("lock", CQRNAC, estimators, policy=SoftmaxPolicy, lr=3, out=folder, **task, **sizes)
        name = "window"
    else:
        # A command cannot build an estimator that was given as an object, so that one is left out.
        settings = (folder / "compare.yaml").read_text()
        start, end = settings.index("  window:\n"), settings.index("reach:")
        (folder / "compare.yaml").write_text(settings[:start] + settings[end:])
        code, _, errors = command("compare", "--resume", folder, "--workers", 1)
        assert code == 0, errors
        name = "sampling"
    found = json.loads((folder / "summary.json").read_text())
    assert found["estimators"][name] == stored_summary("classes")["estimators"][name]
