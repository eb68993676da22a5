"""Loading saved tensors into a module whose sizes have since changed."""

from typing import Any

from torch import Tensor, nn

from qrkhs._core.errors import InputError
from qrkhs.modules.pruning import fix_entries


def load_state(module: nn.Module, state: dict[str, Any]) -> None:
    """Like `load_state_dict`, but it takes on the saved centres, sizes and pruning."""
    for key, value in state.items():
        pruned = key.endswith(".0.free") and "parametrizations." in key
        if pruned and key not in module.state_dict():
            fix_entries(module, key.removesuffix(".0.free").replace("parametrizations.", ""), value)
    for key, tensor in module.state_dict(keep_vars=True).items():
        saved = state.get(key)
        if isinstance(saved, Tensor) and isinstance(tensor, Tensor) and saved.shape != tensor.shape:
            tensor.data, tensor.grad = tensor.new_empty(saved.shape), None
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        detail = str(error).strip().splitlines()[-1].strip()
        raise InputError(
            f"the checkpoint does not fit this {type(module).__name__} ({detail}); "
            "build it with the run's own settings"
        ) from None
