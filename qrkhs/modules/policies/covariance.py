"""The covariance of a Gaussian policy: a constant Σ, or a Σ(s) given by a user's function."""

import contextlib
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from qrkhs._core.compat.stored_settings import refuse_unless_stored
from qrkhs._core.complex_vectors import as_numbers, real_matrix
from qrkhs._core.errors import InputError, within
from qrkhs._core.imports import import_object
from qrkhs._core.options import construct
from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.policies.calling import Batching, call, find_calling
from qrkhs.modules.policies.probe import MIXES_ROWS, Probe
from qrkhs.modules.policies.trials import left_unchanged, trial_states
from qrkhs.modules.resizing import match_shape

_REFERENCE_STATES = 256  # the most states over which Σ(s) is averaged to give a single σ
_MAX_ASYMMETRY = 1e-5  # the allowed relative asymmetry; a float32 product L Lᵀ has about 1e-7


def constant_covariance(
    spaces: Spaces, sigma: Any, covariance: Any, device: torch.device
) -> Tensor:
    """Return Σ [m, m] from a standard deviation `sigma` or from a `covariance`.

    If neither is given, the standard deviation is half the range of the actions.
    """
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
    """For complex actions, convert `matrices` on ℂ^m to the equivalent ones on ℝ^2m."""
    half = spaces.action_dim // 2
    fits = spaces.complex_actions and matrices.shape[-2:] == (half, half)
    return real_matrix(matrices) if fits else matrices


class StateCovariance(nn.Module):
    """A state-dependent covariance Σ(s), [B, m, m], which is validated at each call.

    Args:
        sigma: a function from states [B, D] to standard deviations [B, m], [B, 1] or [B], or to
            covariances [B, m, m]. It may also be an import path, or a module class that takes no
            arguments. A module's trainable parameters become the policy's.
        env: the environment.

    Attributes:
        diagonal: True if `sigma` returns standard deviations.
    """

    reference: Tensor
    _batching: Batching = "batch"

    def __init__(self, sigma: Any, env: Environment) -> None:
        super().__init__()
        sigma = import_object(sigma) if isinstance(sigma, str) else sigma
        self.function = construct(sigma) if isinstance(sigma, type) else sigma
        self._spaces = Spaces(**env.spaces.arguments())
        typical = env.typical_states()
        stride = 1 + (len(typical) - 1) // _REFERENCE_STATES
        self.register_buffer("reference", typical[::stride].clone())
        states = trial_states(env, self._spaces.action_dim)
        self._probe(states)
        if refusal := self._refusal(typical, states):
            refuse_unless_stored(refusal)  # a saved policy is built on dummy states, so only warn
        self.to(typical.device).eval()

    def forward(self, states: Tensor) -> Tensor:
        if any(part.training for part in self.modules()):  # as for a policy's network
            self.eval()
        output = call(self.function, states.to(self._dtype), self._batching)
        dim = self._spaces.action_dim
        if self.diagonal:
            output = output.double().reshape(len(states), -1)
            _check(states, (output > 0) & output.isfinite(), "give positive standard deviations")
            return output.repeat_interleave(dim // output.shape[1], 1).square().diag_embed()
        output = on_real_actions(self._spaces, output).double()
        skew = (output - output.mT).abs().amax((1, 2)) / output.abs().amax((1, 2))
        symmetric = skew <= _MAX_ASYMMETRY
        definite = torch.linalg.cholesky_ex(output.detach()).info == 0
        _check(states, definite & symmetric, "give symmetric positive definite matrices")
        return (output + output.mT) / 2

    @torch.no_grad()
    def mean_variance(self) -> Tensor:
        """Return the variance, averaged over the action's coordinates and over typical states."""
        return self(self.reference).diagonal(dim1=1, dim2=2).mean()

    def _probe(self, states: Tensor) -> None:
        """Find out how to call the function, and whether it gives deviations or covariances."""
        count, dim = len(states), self._spaces.action_dim
        sizes = (dim, dim // 2) if self._spaces.complex_actions else (dim,)

        def misfit(output: Tensor) -> str | None:
            self.diagonal = output.dim() < 3
            deviations = [(count,), *((count, size) for size in (1, *sizes))]
            sides = sizes[1:] if output.is_complex() else sizes  # a complex matrix is half as wide
            covariances = [(count, side, side) for side in sides]
            if output.shape in covariances + ([] if output.is_complex() else deviations):
                return None
            return f"gives {output.dtype} {list(output.shape)} for B = {count}"

        demand = (
            f"sigma must map states [B, {states.shape[1]}] to standard deviations [B, {dim}] or "
            f"covariances [B, {dim}, {dim}]"
        )
        self._dtype, self._batching = find_calling(self.function, states, misfit, demand)

    @torch.no_grad()
    def _refusal(self, typical: Tensor, states: Tensor) -> str | None:
        """Return why the function is no Σ(s) on the `typical` states or a few `states`, or None."""
        with left_unchanged(self):
            try:
                self.to(typical.device)(typical)
                probe = Probe(self, self, states)
                mixes_rows = not probe.noise() and probe.mixes_rows()
            except InputError as error:
                return str(error)
        return f"sigma's {MIXES_ROWS}" if mixes_rows else None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Cast or move the module, but keep the user's function in its own precision."""
        super()._apply(fn, recurse)
        if isinstance(self.function, nn.Module):
            self.function.to(self._dtype)
        return self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        match_shape(self.reference, state_dict.get(prefix + "reference"))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _check(states: Tensor, valid: Tensor, remedy: str) -> None:
    """Raise an error that shows the first state at which `valid` is False, if there is one."""
    where = None
    with contextlib.suppress(RuntimeError):  # values cannot be read under `vmap`
        if not valid.all():
            where = states[(~valid).nonzero()[0, 0]].tolist()
    if where is not None:
        shown = ", ".join(f"{entry:.3g}" for entry in where[:6]) + ", ..." * (len(where) > 6)
        raise InputError(f"sigma gives no covariance at the state [{shown}]; {remedy}")
