"""Settings of an earlier format, as today's. This module loads no PyTorch."""

from typing import Any

from qrkhs._core.errors import normal_name

_MOVED = {
    "qrkhs.modules.policies.gaussian.DeterministicPolicy": "qrkhs.modules.DeterministicPolicy"
}


def upgraded(settings: dict[str, Any], version: int) -> dict[str, Any]:
    """Checked settings of format `version`, changed so that they mean today what they meant."""
    if version >= 2:
        return settings
    settings = {k: _MOVED.get(v, v) if isinstance(v, str) else v for k, v in settings.items()}
    # For a given ε, format 1's classical estimators took the worst case's number of samples.
    if (
        normal_name(settings.get("estimator")) in ("mc", "median-of-means")
        and "epsilon" in settings
    ):
        options = settings.get("estimator_options", {})
        settings["estimator_options"] = {"bound": "hoeffding"} | options
    # Its CQRNAC kept the first centres. A subclass learns that from the checkpoint.
    if normal_name(settings.get("algo")) == "cqrnac":
        options = settings.get("algo_options", {})
        if "follow" not in map(normal_name, options):
            settings["algo_options"] = options | {"follow": False}
    return settings
