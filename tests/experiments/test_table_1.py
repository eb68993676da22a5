"""Each row of the paper's Table 1 runs by the command that the manual gives."""

import json
import re
from pathlib import Path

import pytest

from tests.support import command

PAGE = (Path(__file__).parents[2] / "docs/paper.md").read_text(encoding="utf-8")
ROWS = re.findall(r"`qrkhs (curves .*) --budgets \S+` \| −([\d.]+) \| −?([\d.]*) ?\|", PAGE)


def test_no_row_is_missing():
    assert len(ROWS) == 8


@pytest.mark.usefixtures("scratch_folder")
@pytest.mark.parametrize(("words", "slope", "twin"), ROWS)
def test_a_row_has_its_slope(words, slope, twin, monkeypatch):
    monkeypatch.setattr(
        "qrkhs.trainers.output.events.EventWriter.curves", lambda *args: None
    )  # no figure
    flags = ["--budgets", "1e6,3e7,1e9", "--trials", 20, "--out", "row"]
    status, _, errors = command(*words.split(), *flags)
    assert status == 0, errors
    found = json.loads(Path("row/summary.json").read_text())["estimators"].values()
    wanted = [-1 / float(power) for power in (twin, slope) if power]
    # An error of a factor of 1.5 at both ends of these three decades moves a slope by 0.12.
    assert [entry["slope"] for entry in found] == pytest.approx(wanted, abs=0.12)
