"""Going on with a comparison that version 0.2.0 stored.

Its compare.yaml has no `comparison_format`. It keeps that version's defaults, so that its runs stay
valid: CQRAC with untuned rollouts, seeds that count up from `seed`, and the goal as it was. Where
it had finished, the tuned settings stand, and so do the totals. Only the intervals are new.
"""

import json
import math
import re
from pathlib import Path
from typing import Any

from qrkhs._core import files
from qrkhs._core.errors import InputError
from qrkhs._core.table_files import is_table_file
from qrkhs.experiments import yaml_files
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.tuning.racing import Trial

SETTINGS, FORMAT_KEY = "compare.yaml", "comparison_format"
_ALWAYS_STORED = {"estimators", "seeds", "tuning_seeds", "episodes"}  # by version 0.2.0
# A value that is text, but looks like a number. Version 0.2.0 wrote it without quotes.
_UNQUOTED_TEXT = re.compile(r"(?m)(?<=[:-] )(-?inf|nan|0[0-7]*[89]\d*)$")


def is_legacy(folder: Path | None) -> bool:
    """Return True if `folder` holds a comparison that version 0.2.0 began."""
    if folder is None or not (folder / SETTINGS).exists():
        return False
    settings = yaml_files.read(folder / SETTINGS)
    is_complete = settings.keys() >= _ALWAYS_STORED and isinstance(settings["estimators"], dict)
    return is_complete and FORMAT_KEY not in settings


def stored_settings(folder: Path) -> dict[str, Any]:
    """Return the settings in the compare.yaml of a legacy `folder`, as that version meant them.

    It kept no copy of a table, and stored its path relative to the working directory. A table that
    the user has since put into the folder is taken first.
    """
    text = (folder / SETTINGS).read_text(encoding="utf-8", errors="replace")
    settings = yaml_files.parse(_UNQUOTED_TEXT.sub(r"'\1'", text), str(folder / SETTINGS))
    if is_table_file(settings.get("env")) and (folder / settings["env"]).exists():
        settings["env"] = str(folder / settings["env"])
    return settings


def stored_winners(plan: Plan, folder: Path | None) -> dict[str, tuple[Trial, list[Trial]]]:
    """Return the winning trial and all trials of each estimator that a legacy `folder` finished."""
    if not plan.legacy or folder is None:
        return {}
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        rows = files.read_csv(folder / "tuning.csv")
    except (OSError, ValueError):  # it had not finished
        return {}
    try:
        return _winners(plan, summary, rows)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"summary.json or tuning.csv in {folder} is not as qrkhs wrote it; move both away"
        ) from None


def _winners(
    plan: Plan, summary: dict[str, Any], rows: list[dict[str, str]]
) -> dict[str, tuple[Trial, list[Trial]]]:
    winners = {}
    for name in plan.estimators.keys() & summary["estimators"].keys():
        result, details = summary["estimators"][name], summary["details"][name]
        if details.get("rough"):
            continue
        trials = [_trial(plan, name, row) for row in rows if row["estimator"] == name]
        setting = plan.setting(name, details["options"], result["budget"], result["lr"])
        total, seeds = result["queries"] or math.inf, plan.tuning_seeds or 1
        winner = Trial(setting, seeds, total, total, details["iterations"], 1, None, False)
        winners[name] = winner, trials
    return winners


def _trial(plan: Plan, name: str, row: dict[str, str]) -> Trial:
    """Return the trial in a `row` of tuning.csv. That file has no iterations."""
    variants = [variant.options for variant in plan.estimators[name].variants]
    shown = [{key: "" if v is None else str(v) for key, v in each.items()} for each in variants]
    index = next((i for i, cells in enumerate(shown) if cells.items() <= row.items()), 0)
    budget = int(row["budget"]) if row["budget"] else None
    setting = plan.setting(name, variants[index], budget, float(row["lr"]))
    seeds, score, progress = int(row["seeds"]), float(row["score"]), float(row["progress"])
    return Trial(setting, seeds, score, score, 0, progress, row["failure"] or None, False)
