"""The labels under which a comparison lists the estimators and the rivals that it is given."""

from collections.abc import Iterable, Mapping
from typing import Any

from qrkhs._core.errors import InputError, normal_name
from qrkhs._core.registry import Registry
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.experiments.comparison.question import text_of
from qrkhs.trainers.registry import TRAINERS


def estimators_by_label(given: Any) -> dict[str, Any]:
    """Convert any accepted form of `estimators` to a mapping from labels to estimators."""
    estimators = _by_label(_listed(given), ESTIMATORS, "estimator")
    if not estimators:
        raise InputError("give at least one estimator")
    return estimators


def rivals_by_label(given: Any) -> dict[str, Any]:
    """Convert any accepted form of `rivals` to a mapping from labels to trainers."""
    listed = _listed(given)
    if isinstance(listed, list) and [normal_name(text_of(each)) for each in listed] == ["none"]:
        return {}
    rivals = _by_label(listed, TRAINERS, "rival")
    for rival in rivals.values():
        TRAINERS.find(rival)
    return rivals


def _listed(given: Any) -> list[Any] | Mapping[Any, Any]:
    """Return "a,b", a single part or any iterable as a list. A mapping stays as it is."""
    if isinstance(given, str):
        return [name.strip() for name in given.split(",") if name.strip()]
    if isinstance(given, Mapping):
        return given
    return list(given) if isinstance(given, Iterable) else [given]


def _by_label(
    parts: list[Any] | Mapping[Any, Any], registry: Registry[Any], noun: str
) -> dict[str, Any]:
    """Return the `parts` by their labels. Those in a list get their names in the `registry`."""
    if isinstance(parts, Mapping):
        labelled = {str(label): part for label, part in parts.items()}
    else:
        labelled = {_label(part, registry): part for part in parts}
    if len(labelled) < len(parts):
        raise InputError(f"one {noun} is listed twice; to compare both, pass {{label: {noun}}}")
    return labelled


def _label(part: Any, registry: Registry[Any]) -> str:
    """Return the registered name of `part`, or else its import path or the name of its class."""
    kind = type(part) if isinstance(part, registry.base) else registry.find(part)
    if kind in registry.classes.values():
        return registry.name(kind)
    return part if isinstance(part, str) else kind.__name__
