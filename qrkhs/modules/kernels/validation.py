"""Checks that a user's kernel fits the vectors that it will be given."""

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from qrkhs._core.compat.stored_settings import refuse_unless_stored
from qrkhs._core.errors import InputError, first_line
from qrkhs.modules.kernels.quantum import QuantumKernel
from qrkhs.modules.kernels.registry import KERNELS, gram

_TRIAL_POINTS = 8  # the size of the trial evaluation; a few points reveal a wrong shape


def check_fit(kernel: Kernel, points: Tensor) -> None:
    """Raise an error if `kernel` does not fit `points` [n, D], which broadcasting could hide.

    A kernel that is not built in is evaluated once. That also creates any buffers that it makes on
    first use, so that they exist before a checkpoint is loaded.
    """
    _check_sizes(kernel, points.shape[1])
    if type(kernel) in KERNELS.classes.values():
        return
    name, left = type(kernel).__name__, points[:: 1 + len(points) // _TRIAL_POINTS]
    right = torch.cat([left, left[:1]])  # one row longer, so that a transposed result is noticed
    quantum_parts = [part for part in kernel.modules() if isinstance(part, QuantumKernel)]
    rng_states = [part.generator.get_state() for part in quantum_parts]
    try:
        with torch.no_grad():
            matrix = gram(kernel, left, right)
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"the kernel {name} does not fit states of {points.shape[1]} coordinates "
            f"({first_line(error)}); build it for that dimension"
        ) from error
    finally:
        for part, rng_state in zip(quantum_parts, rng_states, strict=True):
            part.generator.set_state(rng_state)
    if matrix.shape != (len(left), len(right)):
        raise InputError(
            f"the kernel {name} gives shape {list(matrix.shape)} for {len(left)} states and "
            f"{len(right)} centres; it must give one number for each pair, without batch dimensions"
        )
    if not matrix.isfinite().all():
        raise InputError(f"the kernel {name} is NaN or infinite on these states; check its scales")


def _check_sizes(kernel: Kernel, dim: int) -> None:
    """Check the batch shape, active dimensions and scales of a kernel against `dim` coordinates."""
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
    if isinstance(kernel, ScaleKernel):  # it copies the active_dims of its base kernel
        shared = kernel.base_kernel.active_dims is not None or active is None
        _check_sizes(kernel.base_kernel, dim if shared else len(active))
        return
    dim = dim if active is None else len(active)
    for part in kernel.kernels if isinstance(kernel, AdditiveKernel | ProductKernel) else ():
        _check_sizes(part, dim)
    if isinstance(kernel, QuantumKernel):
        what, count = "calibrated scales", max(kernel.shift.numel(), kernel.scale.numel())
    else:  # only GPyTorch's classes are checked: a user's may scale features that it computes
        standard = type(kernel).__module__.startswith("gpytorch.")
        what, count = "length scales (ard_num_dims)", (standard and kernel.ard_num_dims) or 1
    if count not in (1, dim):
        refuse_unless_stored(
            f"the kernel {name} has {count} {what}, but it is given {dim} coordinates; "
            f"give it {dim}, or one for all"
        )
