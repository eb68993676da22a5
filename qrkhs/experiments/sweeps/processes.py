"""Starting a run in a process of its own, as a new interpreter or as a fork of a waiting one."""

import contextlib
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

from qrkhs.experiments.caller import Caller

_CHILD = [sys.executable, "-m", "qrkhs.experiments.sweeps.child"]
_POLL_SECONDS = 0.2  # how soon a signal is noticed


@dataclass(frozen=True)
class Launcher:
    """Runs commands for `caller`, each in its own process with this many `threads`.

    With the socket of a fork `server`, a process starts with PyTorch already imported.
    """

    caller: Caller
    threads: int
    server: socket.socket | None = None

    def run(self, command: list[str], log: Path, device: str | None, stop: Sequence[int]) -> int:
        """Run `python -m COMMAND` with its output appended to `log`, and return its exit code.

        The process is terminated once the live list `stop` holds a signal. A run on a `device`
        other than the CPU always gets a new interpreter, because CUDA does not survive a fork.
        """
        request = self.caller, command, log
        code = None
        if self.server is not None and device in (None, "cpu"):
            code = _run_forked(self.server, request, stop)
        if code is None and stop:
            return -signal.SIGTERM
        return self._run_new(request, log, stop) if code is None else code

    def _run_new(self, request: object, log: Path, stop: Sequence[int]) -> int:
        environment, cwd = self.caller.environment(self.threads), self.caller.cwd
        with tempfile.TemporaryFile() as stdin, log.open("ab") as out:
            pickle.dump(request, stdin)
            stdin.seek(0)
            process = subprocess.Popen(
                _CHILD, stdin=stdin, stdout=out, stderr=out, env=environment, cwd=cwd
            )
        try:
            while not stop and process.returncode is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
        finally:
            process.terminate()  # it saves its checkpoint first; nothing happens if it has ended
            process.wait()
        return process.returncode


@contextlib.contextmanager
def fork_server(caller: Caller, threads: int) -> Iterator[socket.socket | None]:
    """Start a fork server and yield its socket, or yield None where forking is not safe.

    Windows cannot fork, and the system libraries of macOS may crash in a fork. The fork server of
    `multiprocessing` would not do: it runs the caller's script again in each child, and it keeps
    the thread limits that it first started with.
    """
    if sys.platform != "linux":
        yield None
        return
    ours, theirs = socket.socketpair()
    with theirs:
        server = subprocess.Popen(
            [*_CHILD, str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            env=caller.environment(threads),
        )
    try:
        yield ours
    finally:
        ours.close()
        server.kill()  # it may still be importing, and it has nothing to save
        server.wait()


def _run_forked(server: socket.socket, request: object, stop: Sequence[int]) -> int | None:
    """Have `server` fork a run, and return its exit code, or None if it was not started."""
    ours, theirs = Pipe()
    with ours:
        try:
            with theirs:
                socket.send_fds(server, [b"."], [theirs.fileno()])
            if not _has_message(ours, stop):
                return None
            run = ours.recv()
            ours.send(request)
        except (OSError, EOFError):  # the server has died
            return None
        if not _has_message(ours, stop):
            with contextlib.suppress(ProcessLookupError):
                os.kill(run, signal.SIGTERM)  # it saves its checkpoint first
        try:
            return int(ours.recv())
        except (OSError, EOFError):
            return -signal.SIGKILL


def _has_message(connection: Connection, stop: Sequence[int]) -> bool:
    """Wait for a message and return True, or return False once `stop` holds a signal."""
    while not connection.poll(_POLL_SECONDS):
        if stop:
            return False
    return True
