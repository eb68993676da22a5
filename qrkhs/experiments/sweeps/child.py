"""The program that a sweep's processes run. `processes.py` starts it and talks to it.

Without arguments, it carries out the one request on its standard input. Given the number of a
socket, it is a fork server: it imports PyTorch once, and forks a copy of itself for each request.
"""

import gc
import importlib
import os
import pickle
import runpy
import signal
import socket
import sys
from multiprocessing.connection import Connection
from pathlib import Path

from qrkhs.experiments.caller import Caller

Request = tuple[Caller, list[str], Path]  # the list is a module and its flags; the path is its log

# What every run imports. Users' modules are not among them, so each run imports those afresh.
_PRELOADED = (
    *("qrkhs.experiments.training", "scipy.stats", "torch.utils.tensorboard"),
    *("matplotlib.figure", "matplotlib.backends.backend_agg", "matplotlib.backends.backend_pdf"),
)


def _carry_out(request: Request) -> None:
    """Do what `python -m MODULE FLAGS` would do in the caller's place, with output to the log."""
    caller, command, log = request
    with log.open("ab") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
    caller.adopt()
    sys.argv = command
    runpy.run_module(command[0], run_name="__main__", alter_sys=True)


def _serve(control: socket.socket) -> Request:
    """Fork for each connection that arrives on `control`, and exit when that socket is closed.

    This function returns only in the process of a run.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the sweep and its runs
    for module in _PRELOADED:
        importlib.import_module(module)
    gc.freeze()  # so that the copies neither scan nor duplicate the modules' memory
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the server does not wait for its children
    while received := socket.recv_fds(control, 1, 1)[1]:
        if os.fork() == 0:
            control.close()
            return _supervise(Connection(received[0]))
        os.close(received[0])
    os._exit(0)


def _supervise(connection: Connection) -> Request:
    """Fork a run, and send its process id and then its exit code. Only the run returns."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if run := os.fork():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the run must be seen to its end
        try:
            connection.send(run)
            connection.send(os.waitstatus_to_exitcode(os.waitpid(run, 0)[1]))
        finally:
            os._exit(0)
    with connection:
        request: Request = connection.recv()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _reseed()
    return request


def _reseed() -> None:
    """Give the global generators new seeds, as a new process has. Python's own does so itself."""
    import numpy as np
    import torch

    np.random.seed()
    torch.default_generator.seed()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _carry_out(_serve(socket.socket(fileno=int(sys.argv[1]))))
    else:
        _carry_out(pickle.load(sys.stdin.buffer))
