"""Whether a kernel that a user has built fits the vectors that it will be given."""

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from qrkhs._core.errors import InputError, first_line
from qrkhs._core.registry import refuse_unless_stored
from qrkhs.modules.kernels.quantum import QuantumKernel
from qrkhs.modules.kernels.registry import KERNELS, gram

_TRIED = 8  # points, and a different number of centres so that a transposed result shows


def check_fit(kernel: Kernel, points: Tensor) -> None:
    """Refuse a `kernel` that does not suit `points` [n, D], where broadcasting might hide that.

    It is tried once, so any buffers that it makes on first use exist before a checkpoint is loaded.
    """
    _check_sizes(kernel, points.shape[1])
    if type(kernel) in KERNELS.classes.values():
        return
    name, left = type(kernel).__name__, points[:: 1 + len(points) // _TRIED]
    right = torch.cat([left, left[:1]])
    shots = [part for part in kernel.modules() if isinstance(part, QuantumKernel)]
    positions = [part.generator.get_state() for part in shots]
    try:
        with torch.no_grad():
            matrix = gram(kernel, left, right)
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"the kernel {name} does not fit states of {points.shape[1]} coordinates "
            f"({first_line(error)}); build it for that dimension"
        ) from error
    finally:
        for part, position in zip(shots, positions, strict=True):
            part.generator.set_state(position)
    if matrix.shape != (len(left), len(right)):
        raise InputError(
            f"the kernel {name} gives shape {list(matrix.shape)} for {len(left)} states and "
            f"{len(right)} centres; it must give one number for each pair, without batch dimensions"
        )
    if not matrix.isfinite().all():
        raise InputError(f"the kernel {name} is NaN or infinite on these states; check its scales")


def _check_sizes(kernel: Kernel, dim: int) -> None:
    name, active = type(kernel).__name__, kernel.active_dims
    if len(kernel.batch_shape) and kernel.batch_shape.numel() > 1:
        raise InputError(
            f"the kernel {name} has the batch_shape {list(kernel.batch_shape)}; a policy takes one "
            "kernel, without batch dimensions"
        )
    if active is not None and not (len(active) and -dim <= active.min() <= active.max() < dim):
        raise InputError(
            f"the kernel {name} has active_dims {active.tolist()}, but the states have {dim} "
            f"coordinates; choose from 0 to {dim - 1}"
        )
    if isinstance(kernel, ScaleKernel):  # which takes over the active_dims of what it scales
        shared = kernel.base_kernel.active_dims is not None or active is None
        _check_sizes(kernel.base_kernel, dim if shared else len(active))
        return
    dim = dim if active is None else len(active)
    for part in kernel.kernels if isinstance(kernel, AdditiveKernel | ProductKernel) else ():
        _check_sizes(part, dim)
    if isinstance(kernel, QuantumKernel):
        what, count = "calibrated scales", max(kernel.shift.numel(), kernel.scale.numel())
    else:  # a class of the user's may apply its length scales to features of its own
        ours = type(kernel).__module__.startswith("gpytorch.")
        what, count = "length scales (ard_num_dims)", (ours and kernel.ard_num_dims) or 1
    if count not in (1, dim):
        refuse_unless_stored(
            f"the kernel {name} has {count} {what}, but it is given {dim} coordinates; "
            f"give it {dim}, or one for all"
        )
