"""The covariance of a Gaussian policy: a constant Σ, or Σ(s) from a user's function."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from qrkhs._core.complex_vectors import as_numbers, real_matrix
from qrkhs._core.errors import InputError, first_line, within
from qrkhs._core.registry import construct, import_object, is_import_path, refuse_unless_stored
from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.resizing import match_shape

_REFERENCE_STATES = 256  # over which σ is averaged where one number is needed
_SYMMETRIC = 1e-5  # of the largest entry; a float32 product L Lᵀ is symmetric to about 1e-7


def constant_covariance(
    spaces: Spaces, sigma: Any, covariance: Any, device: torch.device
) -> Tensor:
    """Σ [m, m] from a number `sigma`, or a `covariance`, or else half the range of the actions."""
    actions, dim = spaces.actions, spaces.action_dim
    if covariance is None:
        half = 1.0 if actions is None else float((actions.amax(0) - actions.amin(0)).max()) / 2
        with contextlib.suppress(ValueError):
            sigma = float(sigma) if isinstance(sigma, str) else sigma
        sigma = within("sigma", (half or 1.0) if sigma is None else sigma, "(0, inf)")
        covariance = [sigma**2] * dim
    matrix = as_numbers("covariance", covariance, device).clone()
    matrix = on_real_actions(spaces, matrix.diag() if matrix.dim() == 1 else matrix)
    square = matrix.shape == (dim, dim) and not matrix.is_complex()
    if not square or not torch.allclose(matrix, matrix.T) or torch.linalg.cholesky_ex(matrix).info:
        raise InputError(f"covariance must be {dim} variances or a positive definite matrix")
    return matrix


def on_real_actions(spaces: Spaces, matrices: Tensor) -> Tensor:
    """`matrices` [..., m, m] on ℂ^m as they act on ℝ^2m, if the actions are complex."""
    half = spaces.action_dim // 2
    fits = spaces.complex_actions and matrices.shape[-2:] == (half, half)
    return real_matrix(matrices) if fits else matrices


def is_function(sigma: Any) -> bool:
    """Whether a `sigma` argument is a function or module, or the import path of one."""
    return callable(sigma) or (isinstance(sigma, str) and is_import_path(sigma))


def import_path(function: Any) -> str | None:
    """The name under which another process finds this function or class, if there is one."""
    module, name = (getattr(function, key, "") for key in ("__module__", "__qualname__"))
    found = module != "__main__" and getattr(sys.modules.get(module), name, None) is function
    return f"{module}.{name}" if found else None


class StateCovariance(nn.Module):
    """Σ(s) [B, m, m] for states [B, D], checked at each call.

    Args:
        sigma: from states to standard deviations [B, m], [B, 1] or [B], or covariances [B, m, m];
            or its import path; or a module's class that needs no argument. A module's trainable
            parameters are the policy's.
        env: the environment.

    Attributes:
        diagonal: whether `sigma` gives standard deviations.
    """

    reference: Tensor

    def __init__(self, sigma: Any, env: Environment) -> None:
        super().__init__()
        sigma = import_object(sigma) if isinstance(sigma, str) else sigma
        self.function = construct(sigma) if isinstance(sigma, type) else sigma
        self._spaces, typical = Spaces(**env.spaces.arguments()), env.typical_states()
        every = 1 + (len(typical) - 1) // _REFERENCE_STATES
        self.register_buffer("reference", typical[::every].clone())
        self._dtype, self.diagonal = torch.float64, self._probe(typical)
        try:
            with torch.no_grad():
                self(typical)
        except InputError as error:  # a saved policy is built on states that stand in for its own
            refuse_unless_stored(str(error))

    def forward(self, states: Tensor) -> Tensor:
        found, dim = self.function(states.to(self._dtype)), self._spaces.action_dim
        if self.diagonal:
            found = found.double().reshape(len(states), -1)
            _check(states, (found > 0) & found.isfinite(), "give positive standard deviations")
            return found.repeat_interleave(dim // found.shape[1], 1).square().diag_embed()
        found = on_real_actions(self._spaces, found).double()
        skew = (found - found.mT).abs().amax((1, 2)) / found.abs().amax((1, 2))
        definite = torch.linalg.cholesky_ex(found.detach()).info == 0
        _check(states, definite & (skew <= _SYMMETRIC), "give symmetric positive definite matrices")
        return (found + found.mT) / 2

    @torch.no_grad()
    def mean_variance(self) -> Tensor:
        """The variance of a coordinate of the action, averaged over typical states."""
        return self(self.reference).diagonal(dim1=1, dim2=2).mean()

    @torch.no_grad()
    def _probe(self, typical: Tensor) -> bool:
        """Choose the precision that the function runs in, and tell whether it gives deviations."""
        dim, failures = self._spaces.action_dim, []
        sizes = (dim, dim // 2) if self._spaces.complex_actions else (dim,)
        count = dim + 2  # no axis of another meaning is this long
        states = typical[torch.arange(count, device=typical.device) % len(typical)]
        for self._dtype in (torch.float64, torch.float32):
            if isinstance(self.function, nn.Module):
                self.function.to(typical.device, self._dtype).eval()
            try:
                found = self.function(states.to(self._dtype))
            except (RuntimeError, TypeError, IndexError) as error:
                failures.append(f"fails ({first_line(error)})")
                continue
            if not isinstance(found, Tensor):
                failures.append(f"gives a {type(found).__name__}")
                continue
            deviations = [(count,), *((count, size) for size in (1, *sizes))]
            if found.shape in deviations and not found.is_complex():
                return True
            if found.shape in [(count, size, size) for size in sizes[found.is_complex() :]]:
                return False
            failures.append(f"gives {found.dtype} {list(found.shape)} for B = {count}")
        raise InputError(
            f"sigma must map states [B, {typical.shape[1]}] to standard deviations [B, {dim}] or "
            f"covariances [B, {dim}, {dim}], but {failures[0]}"
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if isinstance(self.function, nn.Module):
            self.function.to(self._dtype)
        return self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        match_shape(self.reference, state_dict.get(prefix + "reference"))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _check(states: Tensor, sound: Tensor, mend: str) -> None:
    where = None
    with contextlib.suppress(RuntimeError):  # under `vmap` no value can be read
        if not sound.all():
            where = states[(~sound).nonzero()[0, 0]].tolist()
    if where is not None:
        shown = ", ".join(f"{entry:.3g}" for entry in where[:6]) + ", ..." * (len(where) > 6)
        raise InputError(f"sigma gives no covariance at the state [{shown}]; {mend}")
