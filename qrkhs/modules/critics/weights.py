"""Parameters that can be set by a regression as well as trained by an optimiser."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.compat.modules import ReleasedModule
from qrkhs.modules.resizing import assign, match_shape

_IN_PLACE = (
    *("__iadd__", "__isub__", "__imul__", "__itruediv__", "__setitem__"),
    *("add_", "sub_", "mul_", "div_", "clamp_", "copy_", "fill_", "zero_", "normal_", "uniform_"),
)


class Weights(nn.Parameter):
    """A parameter that can be changed in place and converted to NumPy, as a buffer can."""

    def numpy(self, *, force: bool = False) -> Any:
        return self.detach().numpy(force=force)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Weights, (self.data, self.requires_grad)


def _without_graph(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap an in-place tensor method so that autograd does not record it."""
    return functools.wraps(method)(torch.no_grad()(lambda *args, **kwargs: method(*args, **kwargs)))


for _name in _IN_PLACE:
    setattr(Weights, _name, _without_graph(getattr(Tensor, _name)))


class FittedModule(ReleasedModule):
    """A module with `Weights` whose size depends on the data.

    Assigning a tensor to one of them changes its value but keeps the parameter object.
    `load_state_dict` resizes the tensors named in `_sized_by_data` to their saved shapes.
    """

    _sized_by_data: tuple[str, ...] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        old = vars(self).get("_parameters", {}).get(name)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter) and old is not None:
            assign(old, value.to(old).clone())
        else:
            super().__setattr__(name, value)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        own = dict(self.named_parameters()) | dict(self.named_buffers())
        for name in self._sized_by_data:
            match_shape(own.get(name), state_dict.get(prefix + name))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
