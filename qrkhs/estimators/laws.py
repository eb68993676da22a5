"""Where an inverse Fourier transform lands, drawn in a time that does not depend on the grid.

The state Σ_j w_j exp(2πi u j/m)|j⟩ gives the outcome k with a chance proportional to
|Σ_j w_j exp(2πi (u − k) j/m)|². We call u the *position*, and k − u is the error in cells.
"""

import functools
import math

import numpy as np
import torch
from scipy import optimize, special
from torch import Generator, Tensor

from qrkhs._core.sampling import categorical, uniform

# Up to this many points the windowed law is an FFT. Beyond, it is the continuous window's.
_MOST_FFT_POINTS = 256


def draw_outcomes(position: Tensor, points: Tensor, window: float, generator: Generator) -> Tensor:
    """Outcomes in [0, m) for a Kaiser window of shape β = `window`; 0 is the uniform one."""
    whole, fraction = position.floor(), position - position.floor()
    sizes = points.unique().tolist()
    if window and len(sizes) == 1 and sizes[0] <= _MOST_FFT_POINTS:
        parts = fraction.flatten().split(2**20 // sizes[0])
        steps = torch.cat([categorical(exact_law(f, sizes[0], window), generator) for f in parts])
    else:
        parts = fraction.flatten().split(2**17)
        steps = torch.cat([_draw_unbounded(part, window, generator) for part in parts])
    return (whole.long() + steps.view_as(position)) % points


def exact_law(position: Tensor, points: int, window: float) -> Tensor:
    """The chance of each outcome, [..., m]."""
    grid = torch.arange(points, dtype=torch.float64, device=position.device) / points
    state = kaiser(points, window).to(grid) * torch.exp(2j * math.pi * position[..., None] * grid)
    return torch.fft.fft(state).abs().square() / points


def kaiser(points: int, window: float) -> Tensor:
    """The window's amplitudes at the midpoints of m cells, with norm 1."""
    x = (2 * torch.arange(points, dtype=torch.float64) + 1) / points - 1
    amplitudes = torch.special.i0(window * (1 - x**2).sqrt())
    return amplitudes / amplitudes.norm()


def density(error: Tensor, window: float) -> Tensor:
    """The law as m → ∞: the window's squared spectrum, which sums to 1 over the outcomes.

    For the uniform window, wrapping it round m points gives the Fejér law exactly.
    """
    square = (math.pi * error) ** 2 - window**2
    root = square.abs().sqrt().clamp_min(1e-100)
    return (torch.where(square > 0, root.sin(), root.sinh()) / root).square() / _energy(window)


def limit_distance(points: Tensor, window: float) -> Tensor:
    """A bound on the total variation between the law that we draw from and the true one."""
    edge = (1 + window**2) / _energy(window) if window else 0.0
    return torch.where(points > _MOST_FFT_POINTS, edge / points.double(), 0)


@functools.cache
def _energy(window: float) -> float:
    """The mean square of the window."""
    nodes, weights = special.roots_legendre(128)
    return float(weights @ special.i0(window * np.sqrt(1 - nodes**2)) ** 2) / 2


def _draw_unbounded(fraction: Tensor, window: float, generator: Generator) -> Tensor:
    """Draws k from density(k − fraction): near outcomes from a table, far ones by rejection."""
    reach = 1 + math.ceil(2 * window / math.pi)
    near = torch.arange(1 - reach, reach + 1, device=fraction.device)
    cumulative = density(near - fraction[:, None], window).cumsum(1)
    slot = (cumulative <= uniform((len(fraction), 1), generator, fraction.device)).sum(1)
    steps = slot + near[0]
    (pending,) = (slot == len(near)).nonzero(as_tuple=True)
    # At a distance y the density is at most ceiling / (y² − ¼), a sum that telescopes.
    ceiling = 1 / (_energy(window) * (math.pi**2 - (window / reach) ** 2))
    while len(pending):
        f = fraction[pending]
        side, far, accept = uniform((3, len(f)), generator, f.device)
        left, right = reach + f - 0.5, reach + 0.5 - f
        rightwards = side * (left + right) < left
        start = torch.where(rightwards, right, left)
        beyond = (start / (1 - far) - start).floor().clamp(max=2**53)
        distance = start + 0.5 + beyond
        if window:
            chance = density(distance, window) * (distance**2 - 0.25) / ceiling
        else:  # sin²(π·distance) is the same for all outcomes, and may be tiny
            chance = 1 - 0.25 / distance**2
        steps[pending] = torch.where(rightwards, reach + 1 + beyond, -reach - beyond).long()
        pending = pending[accept >= chance]
    return steps


@functools.lru_cache(maxsize=256)
def best_window(failure: float) -> tuple[float, float]:
    """The shape β with the narrowest interval that a run misses with chance `failure`, and the
    half-width of that interval in cells. A random offset makes the error's law `density`."""
    edges = torch.linspace(0, 64, 2**14 + 1, dtype=torch.float64)
    step = float(edges[1])

    def half_width(window: float) -> float:
        beyond = 1 / (_energy(window) * (math.pi**2 - (window / 64) ** 2) * 63)
        tails = 2 * step * density(edges[:-1] + step / 2, window).flip(0).cumsum(0).flip(0) + beyond
        return float(np.interp(-failure, -tails.numpy(), edges[:-1].numpy())) + step

    guess = math.log(1 / failure) / 2
    found = optimize.minimize_scalar(half_width, bounds=(guess, guess + 3), options={"xatol": 0.02})
    return float(found.x), float(found.fun)
