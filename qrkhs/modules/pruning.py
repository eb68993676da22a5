"""Finding and fixing redundant circuit parameters with the quantum Fisher information matrix."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from qrkhs._core import autodiff
from qrkhs._core.errors import within
from qrkhs._core.sampling import uniform
from qrkhs.circuits import Circuit, prepare_distribution, statevector
from qrkhs.modules.policies.base import Policy, call_at
from qrkhs.modules.resizing import fix_entries


def quantum_fisher(build: Callable[[Tensor], Circuit], parameters: Tensor) -> Tensor:
    """F_ij = 4 Re(⟨∂_iψ|∂_jψ⟩ − ⟨∂_iψ|ψ⟩⟨ψ|∂_jψ⟩), the quantum Fisher information, [d, d].

    Args:
        build: makes the circuit that prepares ψ from a vector [d].
        parameters: the vector at which F is wanted.
    """
    with torch.enable_grad():
        point = parameters.detach().double().requires_grad_()
        state = statevector(build(point)).reshape(-1)
        real, imaginary = autodiff.jacobian(
            torch.cat([state.real, state.imag]).double(), [point]
        ).chunk(2)
    slopes = torch.complex(real, imaginary)
    unit = state.detach().to(slopes.dtype)
    unit = unit / unit.norm()
    across = slopes - unit[:, None] * (
        unit.conj() @ slopes
    )  # projecting first squares the rounding
    return 4 * (across.mH @ across).real


def independent_parameters(fisher: Tensor, tolerance: float = 1e-8) -> Tensor:
    """A mask [d] of as many parameters as `fisher` has rank, whose own matrix has that rank.

    While some eigenvalue is below `tolerance` times the largest, it drops the last parameter
    that has a substantial part in the null space.
    """
    threshold = within("tolerance", tolerance, "(0, 1)") * torch.linalg.eigvalsh(fisher)[-1]
    values, vectors = torch.linalg.eigh(fisher)
    null = vectors[:, values <= threshold]
    kept = torch.ones_like(values, dtype=torch.bool)
    for _ in range(null.shape[1]):
        parts = null.square().sum(1)
        drop = int((parts >= parts.max() / 2).nonzero()[-1])
        kept[drop] = False
        unit = null[drop] / null[drop].norm()
        null = null - (null @ unit)[:, None] * unit  # the null vectors that do without it
    return kept


def prune(policy: Policy, generator: Generator, tolerance: float = 1e-8) -> Tensor:
    """Fix a policy's redundant parameters at their present values, before a trainer is built.

    Redundancy is judged on the state that Π prepares from all states at once, at random
    parameters, where the rank is the circuit's greatest. Returns the flat mask of those kept.

    Args:
        policy: a policy on a finite MDP. It is changed in place.
        generator: the source of the random parameters.
        tolerance: eigenvalues of the Fisher matrix below this share of the largest count as zero.
    """
    named = [(name, p) for name, p in policy.named_parameters() if p.requires_grad]
    start = autodiff.flatten([parameter.detach() for _, parameter in named])
    count = len(policy._all_states())
    states = prepare_distribution(start.new_full((count,), 1 / count), "state")
    jitter = (uniform(start.shape, generator, start.device) - 0.5) * math.pi / 4
    fisher = quantum_fisher(lambda at: states.then(call_at(policy, "circuit", at)), start + jitter)
    kept = independent_parameters(fisher, tolerance)
    masks = autodiff.unflatten(kept, [parameter for _, parameter in named])
    for (name, _), mask in zip(named, masks, strict=True):
        if not mask.all():
            fix_entries(policy, name, mask)
    return kept
