"""The cache of finished runs, which avoids repeating a run and lets a comparison resume."""

import json
from pathlib import Path

from qrkhs._core import files
from qrkhs._core.errors import InputError
from qrkhs.experiments.comparison.plan import Setting
from qrkhs.experiments.comparison.runs import StopRule, Trace

_FORMAT = 2  # format 1 has no rollouts in a setting, and no steps or rollout queries in a trace


class RunCache:
    """The longest known trace of each setting and seed.

    With a `folder`, the cache is read from its runs.jsonl, and each new trace is appended there.
    """

    def __init__(self, folder: Path | None) -> None:
        self.traces: dict[tuple[Setting, int], Trace] = {}
        self._path = None if folder is None else folder / "runs.jsonl"
        if self._path is not None and self._path.exists():
            self._read(self._path)

    def find(self, setting: Setting, seed: int, stop: StopRule) -> Trace | None:
        """Return the trace of `setting` and `seed` up to `stop`, or None if it must be run."""
        trace = self.traces.get((setting, seed))
        return None if trace is None else stop.truncate(trace)

    def add(self, setting: Setting, seed: int, trace: Trace) -> None:
        """Store the `trace` of `setting` and `seed`."""
        self._keep_if_longest(setting, seed, trace)
        if self._path is not None:
            entry = {
                "format": _FORMAT,
                "setting": vars(setting),
                "seed": seed,
                "trace": vars(trace),
            }
            # The newline comes first, in case a killed process left half a line.
            files.append_text(self._path, "\n" + json.dumps(entry))

    def _keep_if_longest(self, setting: Setting, seed: int, trace: Trace) -> None:
        old = self.traces.get((setting, seed))
        if old is None or len(trace.queries) >= len(old.queries):
            self.traces[setting, seed] = trace

    def _read(self, path: Path) -> None:
        for line in path.read_text(encoding="utf-8", errors="replace").splitlines():
            try:
                entry = json.loads(line)
            except ValueError:  # half a line from a killed process; that run is repeated
                continue
            try:
                if entry["format"] > _FORMAT:
                    raise InputError(
                        f"{path} has a newer format than this version reads; upgrade qrkhs"
                    )
                run = Setting(**entry["setting"]), entry["seed"], Trace(**entry["trace"])
            except (KeyError, TypeError):
                raise InputError(f"{path} has a line that is not a run; remove that line") from None
            self._keep_if_longest(*run)
