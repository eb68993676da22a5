"""The `reproduce` command: its files, resuming, and bad input."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qrkhs._core import files
from qrkhs.experiments.claims.catalogue import CLAIMS, pick
from tests.support import command

pytestmark = pytest.mark.usefixtures("scratch_folder")


def reproduce(*words):
    return command("reproduce", "--workers", 1, *words)


def claims_in(folder):
    return json.loads((Path(folder) / "summary.json").read_text())["claims"]


def replace_measurement(key, measure, monkeypatch):
    monkeypatch.setitem(CLAIMS, key, dataclasses.replace(CLAIMS[key], measure=measure))


def test_it_writes_the_table_in_every_format():
    status, out, _ = reproduce("--claims", "Lemma 6.2, lemma-4.3", "--out", "a")
    rows = claims_in("a")
    assert status == 0
    verdicts = [(row["name"], row["verdict"]) for row in rows]
    assert verdicts == [("Lemma 4.3", "does not hold"), ("Lemma 6.2", "holds")]
    assert all(row["predicted"] and row["method"] and "[≤" in row["measured"] for row in rows)
    assert files.read_csv(Path("a/claims.csv")) == rows
    assert files.read_csv(Path("a/checks.csv"))[0]["passed"] == "False"
    assert Path("a/claims.md").read_text(encoding="utf-8").startswith("**Lemma 4.3 does not hold")
    assert "A check passes if" in out and "Lemma 4.3 does not hold" in out
    tags = EventAccumulator("a").Reload().Tags()
    assert tags["images"] == ["lemma-4.3/figure"] and len(tags["scalars"]) == 4


def test_the_numbers_depend_on_the_seed_alone():
    reproduce("--claims", "lemma-6.2", "--out", "a")
    reproduce("--claims", "lemma-5.1,lemma-6.2", "--out", "b")
    reproduce("--claims", "lemma-6.2", "--out", "c", "--seed", 1)
    assert claims_in("a")[0] == claims_in("b")[1] != claims_in("c")[0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_loses_no_finished_claim(number, monkeypatch, request):
    # A shell that starts the tests in the background makes them ignore Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    calls = []

    def first(record):
        calls.append("first")
        record.check("a", "b", 0.5, most=1)

    def second(record):
        calls.append("second")
        if len(calls) == 2:
            signal.raise_signal(number)
        record.check("a", "b", 1.5, most=1)

    replace_measurement("lemma-3.1", first, monkeypatch)
    replace_measurement("lemma-3.2", second, monkeypatch)
    words = "--claims", "lemma-3.1,lemma-3.2", "--seed", 3
    status, _, err = reproduce(*words)
    (folder,) = Path("runs").iterdir()
    assert status == 128 + number and "--resume" in err
    assert reproduce(*(words if number == signal.SIGINT else ("--resume", folder)))[0] == 0
    assert calls == ["first", "second", "second"]
    assert [row["verdict"] for row in claims_in(folder)] == ["holds", "does not hold"]


def test_a_folder_keeps_its_claims_when_others_are_added():
    reproduce("--claims", "lemma-6.2", "--out", "a")
    reproduce("--claims", "lemma-5.1", "--out", "a")
    assert [row["name"] for row in claims_in("a")] == ["Lemma 5.1", "Lemma 6.2"]
    assert "begun with seed 0" in reproduce("--resume", "a", "--seed", 1)[2]
    Path("a/claims/lemma-6.2.json").write_text("{")
    assert "damaged; delete it" in reproduce("--resume", "a")[2]
    assert len(claims_in("a")) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--claims", "lemma-9.9"), "unknown claim 'lemma-9.9'"),
        (("--claims", ""), "empty name"),
        (("--seed", -1), "seed must be"),
        (("--workers", 0), "workers must be"),
        (("--out", "mine"), "not empty"),
        (("--resume", "mine"), "no readable reproduce.json"),
        (("--resume", "mine", "--out", "b"), "leave out --out"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(words, message):
    Path("mine").mkdir()
    Path("mine/summary.json").write_text("mine")
    status, _, err = reproduce(*words)
    assert status == 2 and message in err and err.count("\n") == 1
    assert os.listdir() == ["mine"] and os.listdir("mine") == ["summary.json"]  # noqa: PTH208


def test_a_kind_picks_all_its_claims():
    assert [len(pick(kind)) for kind in ("theorem", "corollary", "lemma", None)] == [5, 9, 11, 29]


@pytest.mark.parametrize("name", ["lemma3.1", "LEMMA_3.1", " Lemma  3.1 ", "lemma - 3.1"])
def test_case_and_separators_do_not_matter(name):
    assert pick(name) == ["lemma-3.1"]


def test_the_table_fits_a_terminal_of_80_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    replace_measurement("corollary-6.1", lambda record: record.check("a", "b", 0, 0), monkeypatch)
    out = reproduce("--claims", "corollary-6.1", "--out", "a")[1]
    assert max(map(len, out.splitlines()[:-1])) == 80 and "\nCorollary 6.1 " in out


def test_help_lists_it_without_pytorch():
    script = "import sys, qrkhs.__main__ as m; m._dispatch([]); print('torch' in sys.modules)"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "reproduce" in out and out.endswith("False\n")
