"""Moving the centres and scales of a kernel expansion to given states, and keeping its values."""

import copy
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.kernels.registry import Kernel, gram

_EXCHANGED = 0.25  # of the centres, in one move. Exchanging all changes f by a tenth or more
_CANDIDATES = 4  # for each centre. More would favour outliers, fewer the crowded places
_MOST_CANDIDATES = 2048
_MARGIN = 5 / 3  # a policy that is learning will spread further than it has so far
_LEAST_NARROWING = 0.5  # of a length scale in one move
_JITTER = 1e-6  # times κ(c, c), on the diagonal of the centres' Gram matrix
_REFIT_PENALTY = 1e-6  # on the squared RKHS norm, which keeps the refit's weights bounded


@dataclass(frozen=True)
class Move:
    """The expansion f(s) = Σ_i κ(s, c_i) β_i on other centres and scales.

    Attributes:
        kernel: a copy of κ with the new length scales.
        centres: [N, D].
        weights: β, [N, m].
        sources: each centre's old number, or −1 if it is new; [N].
        error: the root mean square change of f on the states, as a share of that of f.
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
    """Exchange the centres that f needs least for states far from the rest, and refit f.

    The old centres count as states in the refit, so that f is also kept where play has not been
    lately. The basis itself is not changed.

    Args:
        basis: one with a stationary kernel.
        weights: β, [N, m].
        states: where the policy goes, [B, D].
        generator: draws the candidates.
        count: grow to this many centres, as far as the states offer new ones.
    """
    old, kernel = basis.centres, _rescaled(basis, states)
    points = torch.cat([states, old])
    values = basis(points) @ weights
    features = gram(kernel, points, old)
    kept = _most_needed(*_normal_equations(kernel, old, features, values))
    count = max(count, len(old))
    candidates = drawn(states, min(_CANDIDATES * count, _MOST_CANDIDATES), generator)
    pool = torch.cat([old, candidates])
    chosen = _filled(gram(kernel, pool, pool), kept, count)
    centres, known = pool[chosen], chosen < len(old)
    features = torch.cat([features[:, chosen[known]], gram(kernel, points, centres[~known])], 1)
    refitted = torch.linalg.solve(*_normal_equations(kernel, centres, features, values))
    error = (features @ refitted - values).norm() / values.norm().clamp_min(1e-300)
    return Move(kernel, centres, refitted, chosen.masked_fill(~known, -1), float(error))


def centres_gram(kernel: Kernel, centres: Tensor) -> Tensor:
    """K [N, N], for which βᵀKβ is the squared RKHS norm of f; made safely positive definite."""
    matrix = gram(kernel, centres, centres).detach().double()
    return matrix + (_JITTER * matrix.diagonal()).diag()


def drawn(states: Tensor, count: int, generator: Generator) -> Tensor:
    """Up to `count` of the `states` [B, D], at random and without replacement."""
    order = torch.randperm(len(states), generator=generator, device=generator.device)
    return states[order[:count].to(states.device)]


def _rescaled(basis: Basis, states: Tensor) -> Kernel:
    """A copy of the kernel. A coordinate that has not varied keeps its length scale."""
    kernel = copy.deepcopy(basis.kernel)
    width = basis.origin and basis.origin.width
    if width:
        old, deviations = kernel.lengthscale.flatten(), states.std(0, correction=0)
        new = _MARGIN * width * states.shape[1] ** 0.5 * deviations
        varied = states.amax(0) > states.amin(0)
        kernel.lengthscale = torch.where(varied, new.maximum(_LEAST_NARROWING * old), old)
    return kernel


def _normal_equations(
    kernel: Kernel, centres: Tensor, features: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    matrix = centres_gram(kernel, centres)
    matrix = features.T @ features / len(features) + _REFIT_PENALTY * matrix[0, 0] * matrix
    return matrix, features.T @ values / len(features)


def _most_needed(matrix: Tensor, right: Tensor) -> Tensor:
    """A mask of the centres to keep, by backward elimination in these normal equations.

    With H the inverse of `matrix`, doing without centre i adds ‖β_i‖² / H_ii to the squared error.
    """
    inverse = torch.linalg.inv(matrix)
    weights, kept = inverse @ right, torch.ones_like(matrix[0], dtype=torch.bool)
    for _ in range(int(_EXCHANGED * len(kept))):
        losses = weights.square().sum(1) / inverse.diagonal()
        least = int(torch.where(kept, losses, torch.inf).argmin())
        column = inverse[:, least, None] / inverse[least, least]
        weights, inverse = weights - column * weights[least], inverse - column * inverse[least]
        kept[least] = False
    return kept


def _filled(likeness: Tensor, kept: Tensor, count: int) -> Tensor:
    """The sorted numbers of up to `count` points: those `kept`, then each the least like them.

    The dropped centres are candidates too, but only once the states offer nothing new.
    """
    chosen = kept.nonzero()[:, 0].tolist()
    nearest = likeness[chosen].amax(0)
    same = (1 - _JITTER) * likeness[0, 0]
    nearest[: len(kept)] = torch.where(kept, torch.inf, same)
    while len(chosen) < count and nearest.min() <= same:
        chosen.append(int(nearest.argmin()))
        nearest[len(kept) :] = nearest.maximum(likeness[chosen[-1]])[len(kept) :]
        nearest[chosen[-1]] = torch.inf
    return torch.tensor(sorted(chosen), device=likeness.device)
