"""GPyTorch's Matérn and RBF kernels, extended to complex inputs."""

from typing import Any

import gpytorch
from torch import Tensor

from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import InputError


class _OnComplexInputs(gpytorch.kernels.Kernel):
    """A mixin that passes complex inputs to a GPyTorch kernel as real and imaginary parts."""

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Any:
        return super().__call__(*self._real(x1, x2), *args, **params)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Return the Gram matrix [n, m] of `x1` [n, D] and `x2` [m, D].

        With `diag`, return only its diagonal [n]. Other `params` are passed on to GPyTorch.
        """
        return super().forward(*self._real(x1, x2), diag=diag, **params)

    def _real(self, *inputs: Tensor | None) -> list[Tensor | None]:
        """If any input is complex, convert all of them to real vectors of twice the length."""
        given = [x for x in inputs if x is not None and x.is_complex()]
        if not given:
            return list(inputs)
        width = 2 * (given[0].shape[-1] if given[0].dim() > 1 else 1)
        if self.active_dims is not None or self.ard_num_dims not in (None, 1, width):
            raise InputError(
                f"complex inputs count as {width} real coordinates; give the kernel one length "
                f"scale or {width}, and no active_dims"
            )
        # As in GPyTorch, an input [n] is n points of one coordinate.
        matrices = [x[:, None] if x is not None and x.dim() == 1 else x for x in inputs]
        return [None if x is None else paired(x + 0j) for x in matrices]


class MaternKernel(_OnComplexInputs, gpytorch.kernels.MaternKernel):
    """GPyTorch's Matérn kernel, with the same arguments, for real or complex inputs.

    With r = ‖(x − x′) / ℓ‖ for the length scales ℓ,

        κ(x, x′) = exp(−r)                           for ν = 1/2,
        κ(x, x′) = (1 + √3 r) exp(−√3 r)             for ν = 3/2,
        κ(x, x′) = (1 + √5 r + 5r² / 3) exp(−√5 r)   for ν = 5/2.

    Distances in ℂ^D are measured as in ℝ^2D. This is a classical kernel, so it has no circuit and
    no row in the paper's Table 2.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 4 (in Gaussian policies) and
        Lemma 3.4 (in kernel ridge regression).
    """


class RBFKernel(_OnComplexInputs, gpytorch.kernels.RBFKernel):
    """GPyTorch's radial basis function kernel, with the same arguments, for real or complex inputs.

        κ(x, x′) = exp(−½ ‖(x − x′) / ℓ‖²)

    Distances in ℂ^D are measured as in ℝ^2D. This is a classical kernel, so it has no circuit and
    no row in the paper's Table 2.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 4.
    """
