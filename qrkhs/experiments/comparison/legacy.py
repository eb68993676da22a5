"""Going on with a comparison that version 0.2.0 stored.

Its compare.yaml has no `comparison_format`. It keeps that version's defaults, so that its runs stay
valid: CQRAC with untuned rollouts, seeds that count up from `seed`, and the goal as it was. Where
it had finished, the tuned settings stand, and so do the totals. Only the intervals are new.
"""

import json
import math
from pathlib import Path

from qrkhs._core import files
from qrkhs.experiments import yaml_files
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.tuning.racing import Trial

SETTINGS, FORMAT_KEY = "compare.yaml", "comparison_format"


def is_legacy(folder: Path | None) -> bool:
    """Return True if `folder` holds a comparison that version 0.2.0 began."""
    path = folder and folder / SETTINGS
    return path is not None and path.exists() and FORMAT_KEY not in yaml_files.read(path)


def task_as_given(folder: Path, resolved: str | None) -> dict[str, str]:
    """Return the setting `env` as it was typed, if it is no file when `resolved` against `folder`.

    Version 0.2.0 kept no copy of a table, and stored its path relative to the working directory.
    """
    if resolved is None or Path(resolved).exists() or not is_legacy(folder):
        return {}
    return {"env": yaml_files.read(folder / SETTINGS)["env"]}


def stored_winners(plan: Plan, folder: Path | None) -> dict[str, tuple[Trial, list[Trial]]]:
    """Return the winning trial and all trials of each estimator that a legacy `folder` finished."""
    if not plan.legacy or folder is None:
        return {}
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        rows = files.read_csv(folder / "tuning.csv")
    except (OSError, ValueError):  # it had not finished
        return {}
    winners = {}
    for name in plan.estimators.keys() & summary["estimators"].keys():
        result, details = summary["estimators"][name], summary["details"][name]
        if details.get("rough"):
            continue
        trials = [_trial(plan, name, row) for row in rows if row["estimator"] == name]
        setting = plan.setting(name, details["options"], result["budget"], result["lr"])
        total, seeds = result["queries"] or math.inf, plan.tuning_seeds or 1
        winners[name] = (
            Trial(setting, seeds, total, total, details["iterations"], 1, None, False),
            trials,
        )
    return winners


def _trial(plan: Plan, name: str, row: dict[str, str]) -> Trial:
    """Return the trial in a `row` of tuning.csv. That file has no iterations."""
    variants = [variant.options for variant in plan.estimators[name].variants]
    shown = [{key: "" if v is None else str(v) for key, v in each.items()} for each in variants]
    index = next((i for i, cells in enumerate(shown) if cells.items() <= row.items()), 0)
    budget = int(row["budget"]) if row["budget"] else None
    setting, score = (
        plan.setting(name, variants[index], budget, float(row["lr"])),
        float(row["score"]),
    )
    return Trial(
        setting,
        int(row["seeds"]),
        score,
        score,
        0,
        float(row["progress"]),
        row["failure"] or None,
        False,
    )
