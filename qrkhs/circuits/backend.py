"""The only module that uses TorchQuantum, whose slow import is delayed until it is needed."""

import functools
import random
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core.errors import InputError, first_line


@functools.cache
def _torchquantum() -> ModuleType:
    """Import TorchQuantum, without its warnings and without changing the global random state."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter("ignore")
            import torchquantum
    except Exception as error:
        raise InputError(
            f"TorchQuantum cannot be imported ({first_line(error)}); install "
            "torchquantum-ng==0.2.0 (not torchquantum) with a torchvision that matches torch, "
            "or use the closed-form simulator"
        ) from None
    finally:  # its dependencies draw from the global random generators
        random.setstate(python_state)
        np.random.set_state(numpy_state)
    return torchquantum


class Backend:
    """Wraps one TorchQuantum device, which is created at the first gate and reused for the rest."""

    _device: Any = None

    def apply(self, state: Tensor, matrix: Tensor, wires: list[int]) -> Tensor:
        """Apply matrices [B, 2^k, 2^k] to states [B, 2, …, 2]; wire 0 is the most significant."""
        torchquantum = _torchquantum()
        if self._device is None:
            self._device = torchquantum.QuantumDevice(n_wires=1, device=state.device)
        device = self._device
        device.n_wires, device.bsz, device.states = state.dim() - 1, len(state), state
        torchquantum.functional.qubitunitaryfast(device, wires=wires, params=matrix)
        return device.states
