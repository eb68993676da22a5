"""Configuration files, flags and consoles as users have them."""

import contextlib
import io
import os
import sys

import pytest
import yaml

from qrkhs import TrainingError
from qrkhs._core import console, files
from qrkhs.experiments import cli, yaml_files
from tests.support import command, refused

COMMENTS = {
    "cp1252": "größer… Â… fertig",
    "gbk": "学习率 聟 很小",
    "shift_jis": "学習率の表",
    "cp1251": "скорость",
    "cp437": "╔═ größe ═╗",
    "iso2022_jp": "学習率",
    "utf-8": "one\u2028two: 2",
}


@pytest.mark.parametrize("encoding", COMMENTS)
def test_comments_may_be_in_any_code_page(tmp_path, encoding):
    note = COMMENTS[encoding].encode(encoding)
    path = tmp_path / "run.yaml"
    path.write_bytes(b"# %s\r\nlr: 0.1\t# %s\r\nout: 'a # %s'\r\n" % (note, note, "é".encode()))
    assert yaml_files.read(path) == {"lr": 0.1, "out": "a # é"}


def test_a_setting_in_an_unknown_code_page_is_not_guessed(tmp_path):
    (tmp_path / "run.yaml").write_bytes("lr: 0.1\nout: größe\n".encode("cp1252"))
    with refused("line 2.*save it as UTF-8"):
        yaml_files.read(tmp_path / "run.yaml")


@pytest.mark.parametrize(
    "data", [b"", b"\xff\xfe", b"\xef\xbb\xbf\n", b"# lr: 1\n", b"---\n", b"{}"]
)
def test_a_file_without_settings_gets_a_warning(tmp_path, data):
    (tmp_path / "run.yaml").write_bytes(data)
    with pytest.warns(UserWarning, match="run.yaml is empty"):
        assert yaml_files.read(tmp_path / "run.yaml") == {}


@pytest.mark.parametrize(
    "flags",
    [
        ["--env-options.bits", "2", "--env-options", "{noise: 0.2}"],
        ["--env-options={noise: 0.2}", "--env_options.bits=2"],
        ["--env-options", "{bits: 2, noise: 0.5}", "--env-options", "{noise: 0.2}"],
    ],
)
def test_options_given_singly_and_as_mappings_are_all_kept(flags):
    _, out, _ = command("train", "--env", "point-mass", *flags, "--print-config")
    assert yaml.safe_load(out)["env_options"] == {"bits": 2, "noise": 0.2}


def test_a_command_spells_out_what_the_console_lacks():
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n")
    with contextlib.redirect_stdout(stream):
        assert cli.run(lambda argv: print("größe: ε ≤ 10⁻³, γ × 2"), []) == 0
    assert stream.buffer.getvalue().decode("cp1252") == "größe: epsilon <= 10^-3, gamma × 2\n"
    assert stream.errors == "strict"


def test_paths_are_quoted_for_the_systems_shell(monkeypatch):
    words = [r"C:\runs\a", r"C:\my runs\a", "a&b", "my runs\\"]
    monkeypatch.setattr(sys, "platform", "win32")
    assert list(map(console.quoted, words)) == [
        words[0],
        r'"C:\my runs\a"',
        '"a&b"',
        r'"my runs\\"',
    ]
    monkeypatch.setattr(sys, "platform", "linux")
    assert console.quoted("my runs") == "'my runs'"


@pytest.mark.parametrize("held_for", [3, 100])
def test_a_file_that_a_reader_holds_is_replaced_soon_or_kept(tmp_path, monkeypatch, held_for):
    path, pauses, replace = tmp_path / "summary.json", [], os.replace
    path.write_text("old")

    def as_on_windows(source, target):
        if len(pauses) < held_for:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(files.time, "sleep", pauses.append)
    with contextlib.nullcontext() if held_for == 3 else pytest.raises(TrainingError, match="holds"):
        files.write_text(path, "new")
    assert path.read_text() == ("new" if held_for == 3 else "old")
    assert sum(pauses) < 3 and list(tmp_path.iterdir()) == [path]
