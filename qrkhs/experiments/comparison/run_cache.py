"""The cache of finished runs, which avoids repeating a run and lets a comparison resume."""

import json
import threading
from dataclasses import asdict
from pathlib import Path

from qrkhs._core import files
from qrkhs._core.errors import InputError
from qrkhs.experiments.comparison.plan import Setting
from qrkhs.experiments.comparison.runs import StopRule, Trace

_FORMAT = 1


class RunCache:
    """The longest known trace of each setting and seed.

    With a `folder`, the cache is read from its runs.jsonl, and each new trace is appended there.
    """

    def __init__(self, folder: Path | None) -> None:
        self.traces: dict[tuple[Setting, int], Trace] = {}
        self._path = None if folder is None else folder / "runs.jsonl"
        self._lock = threading.Lock()
        if self._path is not None and self._path.exists():
            self._read(self._path)

    def find(self, setting: Setting, seed: int, stop: StopRule) -> Trace | None:
        """Return the trace of `setting` and `seed` up to `stop`, or None if it must be run."""
        trace = self.traces.get((setting, seed))
        return None if trace is None else stop.truncate(trace)

    def add(self, setting: Setting, seed: int, trace: Trace) -> None:
        """Store the `trace` of `setting` and `seed`."""
        entry = {"format": _FORMAT, "setting": asdict(setting), "seed": seed, "trace": vars(trace)}
        with self._lock:
            self._keep_if_longest(setting, seed, trace)
            if self._path is not None:
                try:
                    with self._path.open("a", encoding="utf-8") as file:
                        # The newline comes first, in case a killed process left half a line.
                        file.write("\n" + json.dumps(entry))
                except OSError as error:
                    raise files.cannot_write(self._path, error) from None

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
            if entry["format"] > _FORMAT:
                raise InputError(
                    f"{path} has a newer format than this version reads; upgrade qrkhs"
                )
            setting, trace = Setting(**entry["setting"]), Trace(**entry["trace"])
            self._keep_if_longest(setting, entry["seed"], trace)
