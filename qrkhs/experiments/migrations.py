"""The conversion of settings in an older format. This module does not import PyTorch."""

from typing import Any

from qrkhs._core.errors import normal_name

_MOVED = {
    "qrkhs.modules.policies.gaussian.DeterministicPolicy": "qrkhs.modules.DeterministicPolicy"
}


def upgraded(settings: dict[str, Any], version: int) -> dict[str, Any]:
    """Rewrite checked `settings` of format `version` so that they still describe the same run."""
    if version >= 2:
        return settings
    settings = {k: _MOVED.get(v, v) if isinstance(v, str) else v for k, v in settings.items()}
    # In format 1, classical estimators chose their sample size for ε by Hoeffding's bound.
    classical = normal_name(settings.get("estimator")) in ("mc", "median-of-means")
    if classical and "epsilon" in settings:
        options = settings.get("estimator_options", {})
        settings["estimator_options"] = {"bound": "hoeffding"} | options
    # In format 1, CQRNAC never moved its centres. For subclasses, the checkpoint records this.
    if normal_name(settings.get("algo")) == "cqrnac":
        options = settings.get("algo_options", {})
        if "follow" not in map(normal_name, options):
            settings["algo_options"] = options | {"follow": False}
    return settings
