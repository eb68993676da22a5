"""Kernels by name."""

from typing import Any

import gpytorch
import torch
from linear_operator import to_dense
from torch import Tensor

from qrkhs._core.errors import choice, within
from qrkhs._core.recipes import (
    PYTHON_OBJECT,
    Configurable,
    Registry,
    checked_options,
    options_of,
    plain,
)
from qrkhs.modules.kernels.delta import DeltaKernel
from qrkhs.modules.kernels.fidelity import FidelityKernel, PowerFidelityKernel
from qrkhs.modules.kernels.quantum import QuantumKernel, spread
from qrkhs.modules.kernels.rotation import RotationKernel, SquaredCosineKernel

Kernel = gpytorch.kernels.Kernel

KERNELS: Registry[Any] = Registry(
    "kernel",
    Kernel,
    {
        "matern": gpytorch.kernels.MaternKernel,
        "rbf": gpytorch.kernels.RBFKernel,
        "delta": DeltaKernel,
        "squared-cosine": SquaredCosineKernel,
        "rotation": RotationKernel,
        "fidelity": FidelityKernel,
        "power-fidelity": PowerFidelityKernel,
    },
)


def make_kernel(kernel: str | Kernel, points: Tensor | None = None, /, **options: Any) -> Kernel:
    """A float64 kernel. Given typical inputs [n, D], a named kernel takes its scales from them."""
    if isinstance(kernel, Kernel):
        return KERNELS.build(kernel, **options)
    found = KERNELS.find(kernel)
    builder = {gpytorch.kernels.MaternKernel: _matern, gpytorch.kernels.RBFKernel: _rbf}.get(found)
    if builder is not None:
        options = checked_options(kernel, builder, options, "points")
        made = builder(points, **options)
    else:
        made = KERNELS.build(kernel, **options).double()
    if points is not None:
        made.to(points.device)
        if isinstance(made, QuantumKernel):
            made.calibrate(points)
    everything = options_of(made) if isinstance(made, Configurable) else plain(options)
    made._recipe = KERNELS.name(made), everything
    return made


def _matern(points: Tensor | None, nu: float = 1.5, width: float = 0.6) -> Kernel:
    choice("nu", str(nu), ("0.5", "1.5", "2.5"))
    return _stationary(gpytorch.kernels.MaternKernel, points, width, nu=nu)


def _rbf(points: Tensor | None, width: float = 0.6) -> Kernel:
    return _stationary(gpytorch.kernels.RBFKernel, points, width)


def _stationary(kind: type, points: Tensor | None, width: float, **options: Any) -> Kernel:
    """Each length scale is width·√D times that coordinate's standard deviation."""
    width = within("width", width, "(0, inf)")
    if points is None:
        return kind(**options).double()
    # Lengths are stored as logarithms, so that a step of kernel learning is a relative change.
    positive = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
    kernel = kind(ard_num_dims=points.shape[1], lengthscale_constraint=positive, **options)
    kernel.to(points)
    kernel.lengthscale = width * points.shape[1] ** 0.5 * spread(points.std(0, correction=0))
    return kernel


def kernel_recipe(kernel: Kernel) -> tuple[str, dict[str, Any]]:
    """The name and options that make this kernel again, if `make_kernel` made it."""
    return getattr(kernel, "_recipe", (PYTHON_OBJECT, {}))


def gram(kernel: Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """The dense matrix κ(x1, x2), without the cost of GPyTorch's lazy evaluation."""
    if kernel.active_dims is not None:
        x1, x2 = x1[..., kernel.active_dims], x2[..., kernel.active_dims]
    return to_dense(kernel.forward(x1, x2))
