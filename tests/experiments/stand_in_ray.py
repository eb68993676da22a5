"""The part of Ray's public interface that qrkhs may use. A real head would go to the network."""

import pickle
import sys
import types
from concurrent import futures


class StandInRay:
    exceptions = types.SimpleNamespace(RayError=futures.CancelledError)

    def __init__(self, gpus=0):
        self.addresses, self.requests, self.tasks = [], [], 0
        self._gpus, self._node = gpus, None

    @classmethod
    def installed(cls, monkeypatch, **options):
        ray = cls(**options)
        monkeypatch.setitem(sys.modules, "ray", ray)
        return ray

    def init(self, address, logging_level):
        self.addresses.append(address)
        if address.startswith("nowhere"):
            raise ConnectionError("no answer")
        self._node = futures.ThreadPoolExecutor(1)

    def is_initialized(self):
        return self._node is not None

    def shutdown(self):
        self._node.shutdown()
        self._node = None

    def cluster_resources(self):
        return {"CPU": 1.0} | ({"GPU": self._gpus} if self._gpus else {})

    def remote(self, *, num_cpus, num_gpus=0, max_retries=3):
        self.requests.append((num_cpus, num_gpus))

        def submit(function, args):
            self.tasks += 1
            return self._node.submit(function, *pickle.loads(pickle.dumps(args)))

        return lambda function: types.SimpleNamespace(remote=lambda *args: submit(function, args))

    def put(self, value):
        return value

    def wait(self, tasks, *, num_returns=1, timeout=None):
        when = futures.FIRST_COMPLETED if num_returns == 1 else futures.ALL_COMPLETED
        done = list(futures.wait(tasks, timeout, when).done)[:num_returns]
        return done, [task for task in tasks if task not in done]

    def get(self, task):
        return task.result()

    def cancel(self, task):
        task.cancel()
