"""GPyTorch's Matérn and RBF kernels, for inputs that may be complex."""

from typing import Any

import gpytorch
from torch import Tensor

from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import InputError


class _OnComplexInputs(gpytorch.kernels.Kernel):
    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Any:
        return super().__call__(*self._real(x1, x2), *args, **params)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """κ of `x1` [n, D] and `x2` [m, D] as [n, m], or [n] if `diag`; `params` are GPyTorch's."""
        return super().forward(*self._real(x1, x2), diag=diag, **params)

    def _real(self, *inputs: Tensor | None) -> list[Tensor | None]:
        given = [x for x in inputs if x is not None and x.is_complex()]
        if not given:
            return list(inputs)
        width = 2 * (given[0].shape[-1] if given[0].dim() > 1 else 1)
        if self.active_dims is not None or self.ard_num_dims not in (None, 1, width):
            raise InputError(
                f"complex inputs count as {width} real coordinates; give the kernel one length "
                f"scale or {width}, and no active_dims"
            )
        return [
            x if x is None else paired(x.reshape(*x.shape, *[1] * (x.dim() == 1)) + 0j)
            for x in inputs
        ]


class MaternKernel(_OnComplexInputs, gpytorch.kernels.MaternKernel):
    """GPyTorch's Matérn kernel, with its arguments. It measures distances in ℂ^D as in ℝ^2D."""


class RBFKernel(_OnComplexInputs, gpytorch.kernels.RBFKernel):
    """GPyTorch's RBF kernel, with its arguments. It measures distances in ℂ^D as in ℝ^2D."""
