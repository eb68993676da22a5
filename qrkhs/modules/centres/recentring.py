"""Moving the centres and length scales of a kernel expansion while preserving its values.

This lets a policy's centres track the states that it visits. It is ours, not the paper's.
"""

import copy
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.kernels.registry import Kernel, gram

# The fraction of the centres that one move replaces. To replace them all at once would change f by
# a tenth or more.
_EXCHANGED = 0.25
_CANDIDATES = 4  # candidates per centre: more would favour outliers, and fewer the dense regions
_MAX_CANDIDATES = 2048  # limits the size of the candidates' Gram matrix
_MARGIN = 5 / 3  # widens the length scales, because a learning policy will visit a wider region
_MIN_SCALE_RATIO = 0.5  # one move can at most halve a length scale
_JITTER = 1e-6  # added to the diagonal of the centres' Gram matrix, relative to κ(c, c)
_REFIT_PENALTY = 1e-6  # the penalty on the squared RKHS norm, which keeps the new weights bounded


@dataclass(frozen=True)
class Move:
    """New centres, length scales and weights for an expansion f(s) = Σ_i κ(s, c_i) β_i.

    Attributes:
        kernel: a copy of κ with the new length scales.
        centres: the new centres, [N, D].
        weights: the new β, [N, m].
        sources: the previous index of each centre, or −1 for a new one; [N].
        error: the root mean square change of f on the states, relative to the size of f.
    """

    kernel: Kernel
    centres: Tensor
    weights: Tensor
    sources: Tensor
    error: float


@torch.no_grad()
def planned_move(
    basis: Basis, weights: Tensor, states: Tensor, generator: Generator, count: int = 0
) -> Move:
    """Replace the least useful centres by states that are far from the others, and refit f.

    The refit includes the old centres as inputs, so that f is also preserved in regions that the
    policy has not visited recently. The basis itself is not changed.

    Args:
        basis: a basis with a stationary kernel.
        weights: β, [N, m].
        states: states that the policy visits, [B, D].
        generator: the source of randomness for choosing candidate states.
        count: grow to this many centres, if there are enough distinct states.
    """
    old, kernel = basis.centres, _rescaled_kernel(basis, states)
    points = torch.cat([states, old])
    values = basis(points) @ weights
    features = gram(kernel, points, old)
    kept = _centres_to_keep(*_normal_equations(kernel, old, features, values))
    count = max(count, len(old))
    candidates = sample_states(states, min(_CANDIDATES * count, _MAX_CANDIDATES), generator)
    pool = torch.cat([old, candidates])
    chosen = _add_farthest(gram(kernel, pool, pool), kept, count)
    centres, known = pool[chosen], chosen < len(old)
    features = torch.cat([features[:, chosen[known]], gram(kernel, points, centres[~known])], 1)
    refitted = torch.linalg.solve(*_normal_equations(kernel, centres, features, values))
    error = (features @ refitted - values).norm() / values.norm().clamp_min(1e-300)
    return Move(kernel, centres, refitted, chosen.masked_fill(~known, -1), float(error))


def centres_gram(kernel: Kernel, centres: Tensor) -> Tensor:
    """Return the centres' Gram matrix K [N, N], with jitter to make it positive definite.

    The squared RKHS norm of f is βᵀKβ.
    """
    matrix = gram(kernel, centres, centres).detach().double()
    return matrix + (_JITTER * matrix.diagonal()).diag()


def sample_states(states: Tensor, count: int, generator: Generator) -> Tensor:
    """Sample up to `count` of the `states` [B, D] without replacement."""
    order = torch.randperm(len(states), generator=generator, device=generator.device)
    return states[order[:count].to(states.device)]


def _rescaled_kernel(basis: Basis, states: Tensor) -> Kernel:
    """Return a copy of the kernel with length scales that suit `states`.

    A coordinate that is constant in `states` keeps its length scale.
    """
    kernel = copy.deepcopy(basis.kernel)
    width = basis.origin and basis.origin.width
    if width:
        old, deviations = kernel.lengthscale.flatten(), states.std(0, correction=0)
        new = _MARGIN * width * states.shape[1] ** 0.5 * deviations
        varied = states.amax(0) > states.amin(0)
        kernel.lengthscale = torch.where(varied, new.maximum(_MIN_SCALE_RATIO * old), old)
    return kernel


def _normal_equations(
    kernel: Kernel, centres: Tensor, features: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Return both sides of (ΦᵀΦ/n + λK) β = Φᵀy/n, for `features` Φ and `values` y."""
    matrix = centres_gram(kernel, centres)
    matrix = features.T @ features / len(features) + _REFIT_PENALTY * matrix[0, 0] * matrix
    return matrix, features.T @ values / len(features)


def _centres_to_keep(matrix: Tensor, right: Tensor) -> Tensor:
    """Return a mask of the centres that survive backward elimination in these normal equations.

    With H the inverse of `matrix`, removing centre i adds ‖β_i‖² / H_ii to the squared error.
    """
    inverse = torch.linalg.inv(matrix)
    weights, kept = inverse @ right, torch.ones_like(matrix[0], dtype=torch.bool)
    for _ in range(int(_EXCHANGED * len(kept))):
        losses = weights.square().sum(1) / inverse.diagonal()
        weakest = int(torch.where(kept, losses, torch.inf).argmin())
        column = inverse[:, weakest, None] / inverse[weakest, weakest]
        weights, inverse = weights - column * weights[weakest], inverse - column * inverse[weakest]
        kept[weakest] = False
    return kept


def _add_farthest(similarity: Tensor, kept: Tensor, count: int) -> Tensor:
    """Extend the `kept` centres to `count` points, adding the least similar point each time.

    `similarity` is the Gram matrix of the old centres followed by the candidate states. A dropped
    centre is taken back only when no distinct candidate remains. Returns sorted indices.
    """
    chosen = kept.nonzero()[:, 0].tolist()
    nearest = similarity[chosen].amax(0)
    same = (1 - _JITTER) * similarity[0, 0]
    nearest[: len(kept)] = torch.where(kept, torch.inf, same)
    while len(chosen) < count and nearest.min() <= same:
        chosen.append(int(nearest.argmin()))
        nearest[len(kept) :] = nearest.maximum(similarity[chosen[-1]])[len(kept) :]
        nearest[chosen[-1]] = torch.inf
    return torch.tensor(sorted(chosen), device=similarity.device)
