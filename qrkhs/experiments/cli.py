"""The parts that all commands share: flag parsing, error reporting and printed tables.

This module does not import PyTorch, so that `--help` is quick.
"""

import argparse
import contextlib
import dataclasses
import gc
import math
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jsonargparse

from qrkhs._core import errors
from qrkhs._core.console import legible_output
from qrkhs._core.errors import InputError, exact_name, first_line, unknown, whole
from qrkhs._core.yaml_text import number
from qrkhs.experiments import yaml_files
from qrkhs.experiments.config import Config

_GROUPS = {
    "parts": "parts (all but --env and --simulator also take your own class, as module.Class)",
    "budget": "budget of one gradient estimate",
    "run": "run",
    "options": "options of the parts (train --print-config lists them all)",
}
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|\.?inf)", re.IGNORECASE)


class Parser(jsonargparse.ArgumentParser):
    """The argument parser of one command.

    It raises one-line InputErrors, and accepts either `-` or `_` between the words of a flag.
    """

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(prog=f"qrkhs {command}", description=description, allow_abbrev=False)
        self._settings: list[str] = []
        self._file: dict[Any, Any] = {}

    def add_argument(self, *names: Any, **options: Any) -> Any:
        """Add a flag. One of type int or float reads its number as a configuration file does."""
        if options.get("type") in (int, float):
            options["type"] = _whole_number if options["type"] is int else _real_number
        return super().add_argument(*names, **options)

    def add_settings(self, *leave_out: str) -> None:
        """Add `--config`, and a flag for each field of `Config` that is not in `leave_out`."""
        self.add_argument("--config", metavar="FILE", help="a YAML file; flags take precedence")
        groups = {}
        for setting in dataclasses.fields(Config):
            if setting.name in leave_out:
                continue
            group = setting.metadata["group"]
            if group not in groups:
                groups[group] = self.add_argument_group(_GROUPS[group])
            groups[group].add_argument(
                "--" + setting.name.replace("_", "-"),
                help=setting.metadata["help"],
                metavar="NAME" if group == "parts" else "YAML" if group == "options" else "X",
            )
            self._settings.append(setting.name)

    def add_checkpoint(self) -> None:
        """Add the flags for starting from a saved run."""
        self.add_argument("--checkpoint", metavar="DIR", help="use this run's settings and policy")
        self.add_trust()

    def add_trust(self) -> None:
        """Add `--trust`, which allows importing the classes that a saved run names."""
        self.add_argument("--trust", action="store_true", help="import classes that the run names")

    def read(self, argv: Sequence[str] | None) -> Any:
        """Parse `argv`, or the process's arguments if it is None, and return the namespace."""
        words = sys.argv[1:] if argv is None else argv
        words = [re.sub(r"^--[\w-]+", lambda flag: flag[0].replace("_", "-"), w) for w in words]
        flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
        for word in words:
            if word.startswith("--") and re.split("[.=]", word)[0] not in flags:
                raise unknown("flag", word.partition("=")[0], flags)
        if {"-h", "--help"} & set(words):
            print(self._plain_help(), end="")
            raise SystemExit(0)
        options: dict[str, dict[str, Any]] = {}
        others = []
        for word in _values_attached(words):
            flag = word.partition("=")[0].partition(".")[0]
            name = exact_name(flag.removeprefix("--"))
            if flag.startswith("--") and name.endswith("_options"):
                options[name] = _merged(options.get(name, {}), _options_in(word))
            else:
                others.append(word)
        args = self.parse_args(others)
        for name, given in options.items():
            args[name] = given
        return args

    def flags(self, args: Any) -> dict[str, Any]:
        """Return the settings of a run that were given as flags."""
        flags = {name: args[name] for name in self._settings if args[name] is not None}
        if "callbacks" in flags:
            flags["callbacks"] = yaml_files.parse(flags["callbacks"], "--callbacks")
        return flags

    def config(self, args: Any) -> Config:
        """Return the settings in the `--config` file, overridden by the flags."""
        config = Config()
        if args.config is not None:
            path = Path(args.config).expanduser()
            self._file = yaml_files.read(path)
            config = config.updated(self._file, path.parent)
        return config.updated(self.flags(args))

    def earlier(self, args: Any) -> list[Config]:
        """Return the settings of the stages that the `--config` file lists under `earlier`.

        A run that was resumed with changed settings keeps the old ones there, so that it can be
        repeated. The flags override each stage's settings, and a stage's `iterations` is the
        iteration at which it ends. Call `config` first, which reads the file.
        """
        path = Path(args.config or "").expanduser()
        stages = self._file.get("earlier") or []
        is_list = isinstance(stages, list)
        if not is_list or not all(isinstance(stage, dict) and "until" in stage for stage in stages):
            raise InputError(f"earlier in {path} must list mappings such as {{until: 10, lr: 0.1}}")
        configs = []
        for stage in stages:
            settings = self._file | {key: value for key, value in stage.items() if key != "until"}
            config = Config().updated(settings, path.parent).updated(self.flags(args))
            configs.append(dataclasses.replace(config, iterations=whole("until", stage["until"])))
        return configs

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{' '.join(message.split())}; see {self.prog} --help")

    def _plain_help(self) -> str:
        """Return the help text without jsonargparse's notes on types and defaults."""
        formatter = argparse.HelpFormatter(self.prog, max_help_position=28)
        positional = "".join(f" {a.metavar}" for a in self._actions if not a.option_strings)
        formatter.add_usage(f"%(prog)s{positional} [options]", [], [])
        formatter.add_text(self.description)
        for group in self._action_groups:
            formatter.start_section(group.title)
            formatter.add_arguments(group._group_actions)
            formatter.end_section()
        return formatter.format_help()


def run(command: Callable[[Sequence[str] | None], int | None], argv: Sequence[str] | None) -> int:
    """Call `command` with `argv`, and return its exit code.

    An InputError or TrainingError prints one line and gives 2. Signal n gives 128 + n.
    """
    with legible_output(), _short_warnings():
        try:
            return command(argv) or 0
        except (InputError, errors.TrainingError) as error:
            print(f"error: {first_line(error)}", file=sys.stderr)
            return 2
        except errors.Interrupted as stop:
            print(stop, file=sys.stderr)
            return 128 + stop.signal
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # the output was piped to a program such as `head`, which exited
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141


@contextlib.contextmanager
def _short_warnings() -> Iterator[None]:
    """Print qrkhs's own warnings as one line, without a source location, inside the block."""
    default = warnings.formatwarning

    def short(message: Any, category: type[Warning], *place: Any, **named: Any) -> str:
        if issubclass(category, errors.InputWarning):
            return f"warning: {message}\n"
        return default(message, category, *place, **named)

    warnings.formatwarning = short
    try:
        yield
    finally:
        warnings.formatwarning = default


def _whole_number(text: Any) -> int:
    value = number(str(text))
    if not float(value).is_integer():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number")
    return int(value)


def _real_number(text: Any) -> float:
    return float(number(str(text)))


def _values_attached(words: Sequence[str]) -> list[str]:
    """Rewrite `--flag value` as `--flag=value` for options of parts and for negative numbers.

    Otherwise a value such as -inf would be taken for a flag.
    """
    attached: list[str] = []
    for word in words:
        flag = attached[-1] if attached else ""
        awaits_value = flag.startswith("--") and "=" not in flag and not word.startswith("--")
        gives_options = flag.partition(".")[0].endswith("-options")
        if awaits_value and (gives_options or _NEGATIVE_NUMBER.match(word)):
            word = f"{attached.pop()}={word}"
        attached.append(word)
    return attached


def _options_in(word: str) -> dict[str, Any]:
    """Return the options that `--PART-options.NAME=VALUE` or `--PART-options=MAPPING` gives."""
    flag, equals, text = word.partition("=")
    if not equals:
        raise InputError(f"{flag} needs a value")
    if name := flag.partition(".")[2]:
        return {name: yaml_files.parse_value(text, flag)}
    options = yaml_files.parse(text, flag)
    if not isinstance(options, dict | None):
        raise InputError(f"{flag} must be a mapping such as {{name: value}}, not {text!r}")
    return options or {}


def _merged(
    old: Mapping[Any, Any], new: Mapping[Any, Any], spelling: Callable[[Any], Any] = exact_name
) -> dict[Any, Any]:
    """Merge two nested mappings of options. Where both have the same one, `new` takes precedence.

    Inner keys are an option's own data, so they must be spelled alike to be the same.
    """
    merged, spelled = dict(old), {spelling(key): key for key in old}
    for key, value in new.items():
        before = merged.pop(spelled.pop(spelling(key), key), None)
        both = isinstance(before, dict) and isinstance(value, dict)
        merged[key] = _merged(before, value, repr) if both else value
    return merged


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Spare the garbage collector from scanning the libraries that the block imports.

    Those scans would take a fifth of a short run. A frozen object in a cycle is never finalised, so
    this does nothing in a program that has loaded PyTorch, and may have objects of its own.
    """
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def output_folder(out: str | None, name: str) -> Path:
    """Return `out` as a path, or if it is None a unique path under runs/ that contains `name`."""
    if out is not None:
        return Path(out).expanduser()
    stem = re.sub(r"[^\w.-]+", "-", f"{time.strftime('%Y%m%d-%H%M%S')}-{name}")
    return Path("runs") / f"{stem}-{os.urandom(2).hex()}"


def listed(text: str, flag: str) -> list[Any]:
    """Parse `text`, the comma-separated values of `flag`, into a list."""
    return yaml_files.parse(f"[{text}]", flag)


def print_table(rows: Sequence[Mapping[str, Any]], header: bool = True) -> None:
    """Print rows in aligned columns."""
    lines = [list(rows[0])] if header else []
    lines += [[_format_cell(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def print_pairs(values: Mapping[str, Any]) -> None:
    """Print each name and its value on a line, in two aligned columns."""
    print_table([{"name": name, "value": value} for name, value in values.items()], header=False)


def _format_cell(value: Any) -> str:
    """Format a value for a table. None and NaN become a dash."""
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.5g}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)
