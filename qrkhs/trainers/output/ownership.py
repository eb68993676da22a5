"""Telling the files of a run from other people's files of the same names."""

import re
from pathlib import Path

from qrkhs._core.errors import InputError
from qrkhs.envs.tabular.npz import read_npz
from qrkhs.trainers.output import figures
from qrkhs.trainers.output.changes import Description, fingerprint, same_fingerprint
from qrkhs.trainers.output.settings import ENV_FILE

_MAX_BYTES = 2**24  # only this much of a file is read
_CONFIG_KEYS = "format", "env", "algo_options", "policy_options", "estimator_options", "callbacks"
# For each file, the patterns that every release's version of it matches.
_SIGNS = {
    "config.yaml": [rf"^{key}:" for key in _CONFIG_KEYS],
    "metrics.csv": [r"\Aiteration(\r?$|,[\s\S]*train/env_steps)"],
    "summary.json": [rf'"{key}":' for key in ("optimal_value", "queries", "env_steps")],
}
_CURVE_SIGNS = {
    "curves.csv": [r"\A(estimator,queries,error_median,|\s*\Z)"],
    "curves.pdf": [r"/Producer \(Matplotlib"],
}


def check_replaceable(folder: Path, run: Description, with_curves: bool) -> None:
    """Refuse to continue a run in `folder` if that would replace someone else's file."""
    foreign = _foreign(folder, _SIGNS) + (foreign_curves(folder) if with_curves else [])
    if run.config["env"] == ENV_FILE and _has_another_table(folder, run.fingerprint or []):
        foreign.append(ENV_FILE)
    if foreign:
        raise InputError(
            f"the run would replace {' and '.join(foreign)} in {folder}, which qrkhs did not "
            "write; rename what is yours, or move the run to a folder of its own"
        )


def foreign_curves(folder: Path) -> list[str]:
    """Return the names of other people's files that the error curves would replace."""
    foreign = _foreign(folder, _CURVE_SIGNS)
    if not figures.may_replace(folder / "curves.png"):
        foreign.append("curves.png")
    # Our PDF has no mark that another from Matplotlib lacks, but it is never written alone.
    present = [name for name in ("csv", "png", "pdf") if (folder / f"curves.{name}").exists()]
    return ["curves.pdf"] if present == ["pdf"] else foreign


def _has_another_table(folder: Path, ours: list[float]) -> bool:
    """Return True if `folder` is no run's, and its env.npz does not have the fingerprint `ours`."""
    if (folder / "config.yaml").exists() or not (folder / ENV_FILE).exists():
        return False
    try:
        return not same_fingerprint(ours, fingerprint(read_npz(folder / ENV_FILE)))
    except InputError:
        return True


def is_unedited_config(path: Path) -> bool:
    """Return True if `path` is a config.yaml as a run writes it: complete, and with no comments."""
    text = _text(path)
    return _matches(text, _SIGNS["config.yaml"]) and not re.search(r"(^|\s)#", text)


def _foreign(folder: Path, signs: dict[str, list[str]]) -> list[str]:
    texts = {name: _text(folder / name) for name in signs}
    return [name for name, text in texts.items() if text and not _matches(text, signs[name])]


def _matches(text: str, patterns: list[str]) -> bool:
    return all(re.search(pattern, text, re.MULTILINE) for pattern in patterns)


def _text(path: Path) -> str:
    """Return the start of the file at `path`, or "" if there is none."""
    if not path.is_file():
        return ""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(_MAX_BYTES)
