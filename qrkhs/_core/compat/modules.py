"""Support for `nn.Module` subclasses that use the name of an added member (see `members.py`)."""

import inspect
from typing import Any

from torch import Tensor, nn

from qrkhs._core.compat.members import AddedMember


class ReleasedModule(nn.Module):
    """A module whose parameters, buffers and children may have the name of an added member."""

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._vacate(name, self._parameters)
        super().register_parameter(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._vacate(name, self._buffers)
        super().register_buffer(name, tensor, persistent)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        self._vacate(name, self._modules)
        super().add_module(name, module)

    def _vacate(self, name: str, store: dict[str, Any]) -> None:
        """Pre-register `name`, since PyTorch refuses a new entry that clashes with a member."""
        if isinstance(inspect.getattr_static(type(self), name, None), AddedMember):
            store.setdefault(name, None)
