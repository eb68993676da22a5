"""Building kernels by name, describing them for a configuration, and evaluating Gram matrices."""

from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from qrkhs._core.complex_vectors import paired
from qrkhs._core.constructor_args import Configurable, option_parameters
from qrkhs._core.errors import InputError, choice, within
from qrkhs._core.options import checked_options, options_of
from qrkhs._core.plain_data import PYTHON_OBJECT, plain
from qrkhs._core.registry import Registry
from qrkhs._core.tensors import as_real
from qrkhs.modules.kernels.delta import DeltaKernel
from qrkhs.modules.kernels.fidelity import FidelityKernel, PowerFidelityKernel
from qrkhs.modules.kernels.quantum import QuantumKernel, safe_divisor
from qrkhs.modules.kernels.rotation import RotationKernel, SquaredCosineKernel
from qrkhs.modules.kernels.stationary import MaternKernel, RBFKernel

# GPyTorch's own classes are treated as our subclasses, which only add support for complex inputs.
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
    """Build a kernel in float64. All the named kernels accept real and complex inputs.

    Args:
        kernel: a name such as "matern" or "fidelity", an import path "module.Class", or a kernel
            object, which is returned unchanged.
        points: typical inputs [n, D], from which a named kernel takes its scales.
        calibrate: if False, the scales are not taken from `points`.
        options: passed on to the kernel's class. The Matérn kernel takes `nu`. It and the RBF
            kernel take either `lengthscale` or `width`. With `width`, each length scale is width·√D
            times the standard deviation of that coordinate of `points`.

    Examples:
        >>> kernel = make_kernel("rbf", lengthscale=1.0)
        >>> x = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> round(kernel(x).to_dense()[0, 1].item(), 4)  # exp(−1/2)
        0.6065
    """
    if isinstance(kernel, Kernel):
        return KERNELS.build(kernel, **options)
    device = None if points is None else points.device
    found, points = KERNELS.find(kernel), points if calibrate else None
    if found in _STATIONARY:
        found = _STATIONARY[found]
        unused = ("kind", "points") if found is MaternKernel else ("kind", "points", "nu")
        declared = option_parameters(_make_stationary)
        defaults = {name: p.default for name, p in declared.items() if name not in unused}
        options = defaults | checked_options(kernel, _make_stationary, options, *unused)
        made = _make_stationary(found, points, **options).to(device)
    else:
        made = KERNELS.build(kernel, **options).double().to(device)
        options = options_of(made) if isinstance(made, Configurable) else options
        if points is not None and isinstance(made, QuantumKernel):
            made.calibrate(points)
    made._recipe = KERNELS.name(made), plain(options | {"calibrate": calibrate})
    return made


def _make_stationary(
    kind: type, points: Tensor | None, nu: float = 1.5, width: float = 0.6, lengthscale: Any = None
) -> Kernel:
    """Build a Matérn or RBF kernel with the given `lengthscale`, or with scales from `points`."""
    smoothness = {"nu": float(choice("nu", str(nu), ("0.5", "1.5", "2.5")))}
    options: dict[str, Any] = smoothness if kind is MaternKernel else {}
    parts = 2 if points is not None and points.is_complex() else 1
    points, device = (None, None) if points is None else (paired(points), points.device)
    width = within("width", width, "(0, inf)")
    if lengthscale is not None:
        lengths = as_real("lengthscale", lengthscale, device).flatten()
        if points is not None and len(lengths) > 1 and parts * len(lengths) == points.shape[1]:
            lengths = lengths.repeat_interleave(parts)
        sizes = (1, len(lengths) if points is None else points.shape[1])
        if len(lengths) not in sizes or lengths.min() <= 0:
            raise InputError("lengthscale must be one positive number, or one for each coordinate")
    elif points is not None:
        lengths = width * points.shape[1] ** 0.5 * safe_divisor(points.std(0, correction=0))
        # Stored as logarithms, so that a step of kernel learning is a relative change.
        options["lengthscale_constraint"] = gpytorch.constraints.Positive(torch.exp, torch.log)
    else:
        return kind(**options).double()
    kernel = kind(ard_num_dims=len(lengths) if len(lengths) > 1 else None, **options).to(lengths)
    kernel.lengthscale = lengths
    return kernel


def kernel_recipe(kernel: Kernel, points: Tensor | None = None) -> tuple[str, dict[str, Any]]:
    """Return the name and options that rebuild a kernel, or `PYTHON_OBJECT` if there are none.

    If the kernel will be rebuilt from `points`, the options are adjusted to give the same scales.
    That is needed when it was calibrated on other points, or was changed after it was built.
    """
    if hasattr(kernel, "_recipe"):
        name, options = kernel._recipe
        builtin = type(kernel) in KERNELS.classes.values()
        if points is None or not builtin or PYTHON_OBJECT in repr(options):
            return name, options
        candidates = [options, options | {"calibrate": False}]
        if type(kernel) in _STATIONARY:
            candidates.append(options | {"lengthscale": kernel.lengthscale.flatten().tolist()})
        matching = (c for c in candidates if _same_state(make_kernel(name, points, **c), kernel))
        return name, next(matching, options)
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
    """Return True if two kernels have the same parameters and buffers, up to rounding."""
    state, other = first.state_dict(), second.state_dict()
    return state.keys() == other.keys() and all(
        value.shape == other[key].shape and value.allclose(other[key].to(value), atol=1e-5)
        for key, value in state.items()
    )


def gram(kernel: Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """Return the dense matrix κ(x1, x2), without the overhead of GPyTorch's lazy evaluation."""
    if kernel.active_dims is not None:
        x1, x2 = x1[..., kernel.active_dims], x2[..., kernel.active_dims]
    return to_dense(kernel.forward(x1, x2))
