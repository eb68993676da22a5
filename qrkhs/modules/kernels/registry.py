"""Kernels by name."""

from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import InputError, choice, within
from qrkhs._core.registry import (
    PYTHON_OBJECT,
    Configurable,
    Registry,
    checked_options,
    option_parameters,
    options_of,
    plain,
)
from qrkhs._core.tensors import as_real
from qrkhs.modules.kernels.delta import DeltaKernel
from qrkhs.modules.kernels.fidelity import FidelityKernel, PowerFidelityKernel
from qrkhs.modules.kernels.quantum import QuantumKernel, spread
from qrkhs.modules.kernels.rotation import RotationKernel, SquaredCosineKernel
from qrkhs.modules.kernels.stationary import MaternKernel, RBFKernel

# GPyTorch's own classes go by the names of ours, which only add complex inputs.
_STATIONARY = {
    MaternKernel: MaternKernel,
    RBFKernel: RBFKernel,
    gpytorch.kernels.MaternKernel: MaternKernel,
    gpytorch.kernels.RBFKernel: RBFKernel,
}

KERNELS: Registry[Any] = Registry(
    "kernel",
    Kernel,
    {
        "matern": MaternKernel,
        "rbf": RBFKernel,
        "delta": DeltaKernel,
        "squared-cosine": SquaredCosineKernel,
        "rotation": RotationKernel,
        "fidelity": FidelityKernel,
        "power-fidelity": PowerFidelityKernel,
    },
)


def make_kernel(
    kernel: str | Kernel, points: Tensor | None = None, /, calibrate: bool = True, **options: Any
) -> Kernel:
    """A float64 kernel. Every named one takes real or complex inputs.

    Args:
        kernel: a name such as "matern" or "fidelity", "module.Class", or a kernel, which is
            returned as it is.
        points: typical inputs [n, D], from which a named kernel takes its scales.
        calibrate: false ignores the points.
        options: for the kernel's class. Matérn takes `nu`. It and RBF take `lengthscale`, or else
            `width`: each length scale is then width·√D times that coordinate's standard deviation.
    """
    if isinstance(kernel, Kernel):
        return KERNELS.build(kernel, **options)
    device = None if points is None else points.device
    found, points = KERNELS.find(kernel), points if calibrate else None
    if found in _STATIONARY:
        found = _STATIONARY[found]
        unused = ("kind", "points") if found is MaternKernel else ("kind", "points", "nu")
        defaults = {
            k: p.default for k, p in option_parameters(_stationary).items() if k not in unused
        }
        options = defaults | checked_options(kernel, _stationary, options, *unused)
        made = _stationary(found, points, **options)
    else:
        made = KERNELS.build(kernel, **options).double()
        options = options_of(made) if isinstance(made, Configurable) else options
        if points is not None and isinstance(made, QuantumKernel):
            made.to(points.device).calibrate(points)
    made._recipe = KERNELS.name(made), plain(options | {"calibrate": calibrate})
    return made.to(device)


def _stationary(
    kind: type, points: Tensor | None, nu: float = 1.5, width: float = 0.6, lengthscale: Any = None
) -> Kernel:
    smoothness = {"nu": float(choice("nu", str(nu), ("0.5", "1.5", "2.5")))}
    options: dict[str, Any] = smoothness if kind is MaternKernel else {}
    parts = 2 if points is not None and points.is_complex() else 1
    points = points if points is None else paired(points)
    width = within("width", width, "(0, inf)")
    if lengthscale is not None:
        lengths = as_real(
            "lengthscale", lengthscale, None if points is None else points.device
        ).flatten()
        if points is not None and len(lengths) > 1 and parts * len(lengths) == points.shape[1]:
            lengths = lengths.repeat_interleave(parts)
        sizes = (1, len(lengths) if points is None else points.shape[1])
        if len(lengths) not in sizes or lengths.min() <= 0:
            raise InputError("lengthscale must be one positive number, or one for each coordinate")
    elif points is not None:
        lengths = width * points.shape[1] ** 0.5 * spread(points.std(0, correction=0))
        # Stored as logarithms, so that a step of kernel learning is a relative change.
        options["lengthscale_constraint"] = gpytorch.constraints.Positive(torch.exp, torch.log)
    else:
        return kind(**options).double()
    kernel = kind(ard_num_dims=len(lengths) if len(lengths) > 1 else None, **options).to(lengths)
    kernel.lengthscale = lengths
    return kernel


def kernel_recipe(kernel: Kernel, points: Tensor | None = None) -> tuple[str, dict[str, Any]]:
    """The name and options that make this kernel again, where there are any.

    With `points`, it is to be made from those: its own may have been others, or it was changed.
    """
    if hasattr(kernel, "_recipe"):
        name, options = kernel._recipe
        if (
            points is None
            or type(kernel) not in KERNELS.classes.values()
            or PYTHON_OBJECT in repr(options)
        ):
            return name, options
        tries = [options, options | {"calibrate": False}]
        if type(kernel) in _STATIONARY:
            tries.append(options | {"lengthscale": kernel.lengthscale.flatten().tolist()})
        return name, next(
            (t for t in tries if _same_state(make_kernel(name, points, **t), kernel)), options
        )
    name = KERNELS.name(_STATIONARY.get(type(kernel), kernel))
    if isinstance(kernel, QuantumKernel):
        return name, options_of(kernel) | {"calibrate": False}
    if type(kernel) in _STATIONARY:
        options = {"lengthscale": kernel.lengthscale.flatten().tolist()}
        options |= {"nu": kernel.nu} if hasattr(kernel, "nu") else {}
        if _same_state(make_kernel(name, **options), kernel):
            return name, options
    return PYTHON_OBJECT, {}


def _same_state(first: Kernel, second: Kernel) -> bool:
    ours, theirs = first.state_dict(), second.state_dict()
    return ours.keys() == theirs.keys() and all(
        value.shape == theirs[key].shape and value.allclose(theirs[key].to(value), atol=1e-5)
        for key, value in ours.items()
    )


def gram(kernel: Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """The dense matrix κ(x1, x2), without the cost of GPyTorch's lazy evaluation."""
    if kernel.active_dims is not None:
        x1, x2 = x1[..., kernel.active_dims], x2[..., kernel.active_dims]
    return to_dense(kernel.forward(x1, x2))
