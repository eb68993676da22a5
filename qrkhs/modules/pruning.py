"""Pruning of redundant circuit parameters with the quantum Fisher information matrix."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor

from qrkhs._core import autodiff
from qrkhs._core.errors import warn, within
from qrkhs._core.sampling import uniform
from qrkhs.circuits import Circuit, prepare_distribution, statevector
from qrkhs.modules.policies.base import Policy, call_at
from qrkhs.modules.resizing import fix_entries


def quantum_fisher(build: Callable[[Tensor], Circuit], parameters: Tensor) -> Tensor:
    """Return the quantum Fisher information matrix [d, d] of a parametrised state ψ.

        F_ij = 4 Re(⟨∂_iψ|∂_jψ⟩ − ⟨∂_iψ|ψ⟩⟨ψ|∂_jψ⟩)

    Args:
        build: maps a parameter vector [d] to the circuit that prepares ψ.
        parameters: the vector at which to evaluate F.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 7.3.
    """
    point = parameters.detach().double().requires_grad_()
    return _fisher_of(lambda: build(point), [point])


def _fisher_of(build: Callable[[], Circuit], leaves: Sequence[Tensor]) -> Tensor:
    """Return the quantum Fisher matrix of the circuit `build()` in the tensors that it reads."""

    def real_and_imaginary(rows: slice = slice(None)) -> Tensor:
        state = statevector(build()).reshape(-1)
        return torch.cat([state.real, state.imag]).double()[rows]

    with torch.enable_grad():
        parts = real_and_imaginary()
        derivatives = torch.complex(*autodiff.jacobian(parts, leaves, real_and_imaginary).chunk(2))
    psi = torch.complex(*parts.detach().chunk(2))
    psi = psi / psi.norm()
    # Projecting out ψ before the product, not after it, makes the rounding error second order.
    orthogonal = derivatives - psi[:, None] * (psi.conj() @ derivatives)
    return 4 * (orthogonal.mH @ orthogonal).real


def independent_parameters(fisher: Tensor, tolerance: float = 1e-8) -> Tensor:
    """Return a mask [d] that selects a largest set of non-redundant parameters.

    If `fisher` has rank r, the mask keeps r parameters whose submatrix also has rank r. Each step
    drops the last parameter that has a large component in the remaining null space.

    Args:
        fisher: a Fisher information matrix, [d, d].
        tolerance: eigenvalues below this fraction of the largest count as zero.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 7.3, which follows Haug, Bharti and
        Kim, "Capacity and quantum geometry of parametrized quantum circuits" (2021), Algorithm 1.
        The rule for which parameter to drop is ours.
    """
    threshold = within("tolerance", tolerance, "(0, 1)") * torch.linalg.eigvalsh(fisher)[-1]
    values, vectors = torch.linalg.eigh(fisher)
    null = vectors[:, values <= threshold]
    kept = torch.ones_like(values, dtype=torch.bool)
    for _ in range(null.shape[1]):
        shares = null.square().sum(1)
        drop = int((shares >= shares.max() / 2).nonzero()[-1])
        kept[drop] = False
        unit = null[drop] / null[drop].norm()
        null = null - (null @ unit)[:, None] * unit  # keep null vectors that are 0 at `drop`
    return kept


def prune(policy: Policy, generator: Generator, tolerance: float = 1e-8) -> Tensor:
    """Freeze a policy's redundant parameters at their current values.

    Call this before you build a trainer. Redundancy is judged on the quantum state that the policy
    oracle Π prepares from a uniform superposition of all states. The parameters are first perturbed
    at random, because the Fisher matrix has its greatest rank at a random point.

    Args:
        policy: a policy on a finite MDP. It is changed in place.
        generator: the source of the random perturbation.
        tolerance: eigenvalues of the Fisher matrix below this fraction of the largest count as
            zero.

    Returns:
        A flat mask [d] that is True for the parameters that stay trainable.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 7.3, which follows Haug, Bharti and
        Kim, "Capacity and quantum geometry of parametrized quantum circuits" (2021), Algorithm 1.
    """
    named = [(name, p) for name, p in policy.named_parameters() if p.requires_grad]
    start = autodiff.flatten([parameter.detach() for _, parameter in named])
    count = len(policy._all_states())
    states = prepare_distribution(start.new_full((count,), 1 / count), "state")
    jitter = (uniform(start.shape, generator, start.device) - 0.5) * math.pi / 4
    parameters = [parameter for _, parameter in named]
    with autodiff.moved_to(parameters, start + jitter):
        fisher = _fisher_of(lambda: states.then(policy.circuit()), parameters)
    kept = independent_parameters(fisher, tolerance)
    masks = autodiff.unflatten(kept, parameters)
    by_reference = _read_by_reference(policy, start)
    for (name, parameter), mask in zip(named, masks, strict=True):
        if mask.all():
            continue
        if id(parameter) in by_reference:
            warn(f"{name} is not pruned, because its layer keeps its own reference to all of it")
            mask.fill_(True)  # a view of `kept`
        else:
            fix_entries(policy, name, mask)
    return kept


@torch.enable_grad()
def _read_by_reference(policy: Policy, point: Tensor) -> set[int]:
    """Return the ids of the parameters that the policy reads even when they have been replaced."""
    table = call_at(policy, "probabilities", point.detach())
    return {id(leaf) for leaf in autodiff.leaves(table)}
