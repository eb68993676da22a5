"""The `compare` command."""

from pathlib import Path
from typing import Any

from qrkhs._core.console import quoted
from qrkhs._core.errors import InputError, Interrupted
from qrkhs.experiments import cli, flags, yaml_files
from qrkhs.experiments.comparison import folder
from qrkhs.experiments.comparison.api import compare
from qrkhs.experiments.comparison.report import print_report

# What a comparison's file may hold beside the settings of a run. Each is a flag too.
_OWN = ("estimators", "reach", "goal", "seeds", "tuning_seeds", "cap", "episodes")


def run(args: Any, given: dict[str, Any]) -> None:
    """Compare as the parsed `args` say, of which `given` are the settings of a run."""
    file = args.config
    if args.resume is not None:
        if args.config is not None or "out" in given:
            raise InputError("--resume takes its settings and its folder from that comparison")
        file, given = Path(args.resume).expanduser() / folder.SETTINGS, given | {"out": args.resume}
    config, own = flags.read_config(file, given, (*_OWN, "grid", "fix", "device_map"))
    if args.reach is not None or args.goal is not None:
        own |= {"reach": None, "goal": None}
    if "estimator" in given or args.estimators is not None:
        own.pop("estimators", None)
    for key in _OWN:
        if args[key] is not None:
            own[key] = args[key] if key == "estimators" else yaml_files.parse(args[key], key)
    if args.device_map is not None:
        own["device_map"] = cli.listed(args.device_map, "--device-map") if args.device_map else True
    own["grid"] = flags.read_grid(own.get("grid"), args.grid, given) or None
    own["fix"] = _fixed(own.get("fix"), args.fix) or None
    settings = config.given() | {key: value for key, value in own.items() if value is not None}
    if args.estimators is not None and "estimator" not in given:
        settings.pop("estimator", None)  # a run's own config.yaml names one
    if args.print_config:
        print(yaml_files.dump(folder.described(settings)), end="")
        return
    out = cli.output_folder(settings.pop("out", None), "compare")
    where = {key: args[key] for key in ("workers", "threads", "backend", "address")}
    try:
        comparison = compare(**settings, **where, out=out, progress=True)
    except Interrupted as stop:
        again = f"python -m qrkhs.compare --resume {quoted(str(out))}"
        raise Interrupted(f"{stop}; continue with: {again}", stop.signal) from None
    print_report(comparison)
    print(f"Written to {out}")


def _fixed(in_file: Any, entries: list[str] | None) -> dict[str, Any]:
    """What the file fixes for single estimators, under the `entries` of --fix."""
    if not isinstance(in_file or {}, dict):
        raise InputError("fix must be a mapping such as {mc.queries: 1e6}")
    fixed = dict(in_file or {})
    for entry in entries or []:
        key, equals, value = entry.partition("=")
        if not equals:
            raise InputError(f"--fix takes NAME.queries=N or NAME.lr=X, not {entry!r}")
        fixed[key.strip()] = yaml_files.parse(value, "--fix")
    return fixed
