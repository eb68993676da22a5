"""The runs made so far, so that none is made twice, in this process or after a restart."""

import json
import threading
from dataclasses import asdict
from pathlib import Path

from qrkhs._core import files
from qrkhs._core.errors import InputError
from qrkhs.experiments.comparison.plan import Setting
from qrkhs.experiments.comparison.runs import Stop, Trace

NAME = "runs.jsonl"
_FORMAT = 1


class Journal:
    """The longest trace of each setting and seed. With a `folder`, each is a line of a file."""

    def __init__(self, folder: Path | None) -> None:
        self.traces: dict[tuple[Setting, int], Trace] = {}
        self._path, self._lock = folder and folder / NAME, threading.Lock()
        if self._path is not None and self._path.exists():
            self._read(self._path)

    def find(self, setting: Setting, seed: int, stop: Stop) -> Trace | None:
        """What the run of `setting` and `seed` gives under `stop`, if that is known."""
        trace = self.traces.get((setting, seed))
        return None if trace is None else stop.cut(trace)

    def add(self, setting: Setting, seed: int, trace: Trace) -> None:
        """Keep the `trace` of `setting` and `seed`."""
        entry = {"format": _FORMAT, "setting": asdict(setting), "seed": seed, "trace": vars(trace)}
        with self._lock:
            self._keep(setting, seed, trace)
            if self._path is not None:
                try:
                    with self._path.open("a", encoding="utf-8") as file:
                        # The line end comes first, to close a line that a kill left open.
                        file.write("\n" + json.dumps(entry))
                except OSError as error:
                    raise files.cannot_write(self._path, error) from None

    def _keep(self, setting: Setting, seed: int, trace: Trace) -> None:
        old = self.traces.get((setting, seed))
        if old is None or len(trace.queries) >= len(old.queries):
            self.traces[setting, seed] = trace

    def _read(self, path: Path) -> None:
        for line in path.read_text(encoding="utf-8", errors="replace").splitlines():
            try:
                entry = json.loads(line)
            except ValueError:  # cut short by a kill; that run is made again
                continue
            if entry["format"] > _FORMAT:
                raise InputError(f"{path} has a newer format than ours; upgrade qrkhs")
            self._keep(Setting(**entry["setting"]), entry["seed"], Trace(**entry["trace"]))
