"""Writing files without harm to others, and CSV cells that stay text."""

import csv
import os

import pytest

from qrkhs._core import files
from tests.support import refused

TEXTS = ["=1+1", "+a", "-a", "@a", " =a", "\t1", "'=a", "'a", "a\r=b", 'a,"b"\n', "-1"]


def test_text_is_no_formula_and_is_read_back(tmp_path):
    rows = [{"=name": text, "number": -1.5} for text in TEXTS]
    files.write_csv(tmp_path / "t.csv", rows)
    with (tmp_path / "t.csv").open(newline="") as file:
        names, numbers = zip(*csv.reader(file), strict=True)
    assert not any(name.lstrip().startswith(tuple("=+-@")) for name in names)
    assert set(numbers[1:]) == {"-1.5"}
    assert [row["=name"] for row in files.read_csv(tmp_path / "t.csv")] == TEXTS


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_nothing_is_written_through_a_link(tmp_path, link):
    theirs = tmp_path / "theirs"
    theirs.write_text("kept")
    for name in ("a", "a.partial", "a.qrkhs.partial", "log", ".lock"):
        link(theirs, tmp_path / name)
    files.write_text(tmp_path / "a", "new")
    files.append_text(tmp_path / "a", "er")
    with refused("is a link"):
        files.append_text(tmp_path / "log", "more")
    with refused("not qrkhs's lock"), files.locked(tmp_path):
        pass
    assert [(tmp_path / n).read_text() for n in ("a", "a.partial", "theirs")] == [
        "newer",
        "kept",
        "kept",
    ]


def test_tidying_removes_only_the_lock(tmp_path):
    with files.locked(tmp_path / "empty", tidy=True), files.locked(tmp_path / "used", tidy=True):
        (tmp_path / "used/download.partial").touch()
    assert not (tmp_path / "empty").exists()
    assert (tmp_path / "used/download.partial").exists()
