"""What a run's process takes over from the program that started a sweep or a comparison."""

import contextlib
import os
import pickle
import site
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from qrkhs.experiments import cluster


@dataclass(frozen=True)
class Caller:
    """The state of the calling program that decides which task and classes a name stands for.

    Attributes:
        cwd: the working folder, which relative paths in options start from.
        paths: the folders on `sys.path` beyond Python's own, which differ between Ray's nodes.
        specs: the pickled Gymnasium registrations by id, which the program may have changed.
    """

    cwd: Path
    paths: tuple[str, ...]
    specs: dict[str, bytes]

    @classmethod
    def current(cls) -> Self:
        """Return the state of this process."""
        stdlib = sysconfig.get_path("stdlib")
        installed = (stdlib, *site.getsitepackages(), site.getusersitepackages())
        paths = [Path(path).absolute() for path in sys.path]
        own = [path for path in paths if not any(map(path.is_relative_to, installed))]
        return cls(Path.cwd(), tuple(str(path) for path in own if path.exists()), _pickled_specs())

    def environment(self, threads: int) -> dict[str, str]:
        """Return the environment variables of a run's process that has this many `threads`."""
        paths = filter(None, (*self.paths, os.environ.get("PYTHONPATH")))
        return os.environ | cluster.thread_limits(threads) | {"PYTHONPATH": os.pathsep.join(paths)}

    def adopt(self) -> None:
        """Give this process the caller's working folder and Gymnasium ids."""
        os.chdir(self.cwd)
        self.register_ids()

    def register_ids(self) -> None:
        """Give this process the caller's Gymnasium ids."""
        import gymnasium

        for name, spec in self.specs.items():
            with contextlib.suppress(Exception):  # an id that the runs may not even use
                gymnasium.registry[name] = pickle.loads(spec)


def _pickled_specs() -> dict[str, bytes]:
    if "gymnasium" not in sys.modules:
        return {}
    import cloudpickle
    import gymnasium

    specs = {}
    for name, spec in gymnasium.registry.items():
        with contextlib.suppress(Exception):  # if a run needs this id, it fails and says so
            specs[name] = cloudpickle.dumps(spec)
    return specs
