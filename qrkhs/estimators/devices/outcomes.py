"""Where an inverse Fourier transform lands, drawn in a time that does not depend on the grid.

The state Σ_j w_j exp(2πi u j/m)|j⟩ gives the outcome k with a chance proportional to
|Σ_j w_j exp(2πi (u − k) j/m)|². We call u the *position*, and k − u is the error in cells.
A `window` names the amplitudes w: a Kaiser shape β, of which 0 is uniform, or `SINE`.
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
# Half a period of a sine: of all windows, the one with the least mean-square error.
SINE = "sine"
SINE_RMS = 0.5  # cells

Window = float | str


def draw_outcomes(position: Tensor, points: Tensor, window: Window, generator: Generator) -> Tensor:
    """Outcomes in [0, m), one for each position."""
    whole, fraction = position.floor(), position - position.floor()
    sizes = points.unique().tolist()
    if window and len(sizes) == 1 and sizes[0] <= _MOST_FFT_POINTS:
        parts = fraction.flatten().split(2**20 // sizes[0])
        steps = torch.cat([categorical(exact_law(f, sizes[0], window), generator) for f in parts])
    else:
        parts = fraction.flatten().split(2**17)
        steps = torch.cat([_draw_unbounded(part, window, generator) for part in parts])
    return (whole.long() + steps.view_as(position)) % points


def exact_law(position: Tensor, points: int, window: Window) -> Tensor:
    """The chance of each outcome, [..., m]."""
    grid = torch.arange(points, dtype=torch.float64, device=position.device) / points
    phases = torch.exp(2j * math.pi * position[..., None] * grid)
    state = amplitudes(points, window).to(grid) * phases
    return torch.fft.fft(state).abs().square() / points


def fejer(error: Tensor, points: Tensor | int) -> Tensor:
    """The chance of an outcome that is `error` cells from the position, on the uniform grid."""
    error = error - points * (error / points).round()
    return (torch.sinc(error) / torch.sinc(error / points)).square()


def mirrored(position: Tensor, reading: Tensor, points: Tensor | int) -> Tensor:
    """The chance that phase estimation of ±`position` gives `reading`: outcome less offset."""
    return (fejer(reading - position, points) + fejer(reading + position, points)) / 2


def amplitudes(points: int, window: Window) -> Tensor:
    """The window's amplitudes at the midpoints of m cells, with norm 1."""
    x = (2 * torch.arange(points, dtype=torch.float64) + 1) / points - 1
    if isinstance(window, str):
        heights = (math.pi * x / 2).cos()
    else:
        heights = torch.special.i0(window * (1 - x**2).sqrt())
    return heights / heights.norm()


def density(error: Tensor, window: Window) -> Tensor:
    """The law as m → ∞: the window's squared spectrum, which sums to 1 over the outcomes.

    For the uniform window, wrapping it round m points gives the Fejér law exactly.
    """
    if isinstance(window, str):  # (8/π²)(cos πx / (1 − 4x²))², without its 0/0 at x = ±½
        return (torch.sinc(error.abs() - 0.5) / (error.abs() + 0.5)).square() / 2
    square = (math.pi * error) ** 2 - window**2
    root = square.abs().sqrt().clamp_min(1e-100)
    wave = torch.where(square > 0, root.sin(), root.sinh()) if window else root.sin()
    return (wave / root).square() / _energy(window)


def limit_distance(points: Tensor, window: Window) -> Tensor:
    """A bound on the total variation between the law that we draw from and the true one."""
    # A batch that mixes sizes draws the small ones from the limit too.
    exact = (points <= _MOST_FFT_POINTS) & (points == points.flatten()[0]).all()
    if isinstance(window, str):
        # Each of the m amplitudes is within 1.4/m² of its limit, and the tails hold under 1/m³.
        return torch.where(exact, 0, 2 / points.double() ** 1.5)
    edge = (1 + window**2) / _energy(window) if window else 0.0
    return torch.where(exact, 0, edge / points.double())


@functools.cache
def _energy(window: float) -> float:
    """The mean square of the window."""
    nodes, weights = special.roots_legendre(128)
    return float(weights @ special.i0(window * np.sqrt(1 - nodes**2)) ** 2) / 2


def _draw_unbounded(fraction: Tensor, window: Window, generator: Generator) -> Tensor:
    """Draws k from density(k − fraction): near outcomes from a table, far ones by rejection."""
    reach = 4 if isinstance(window, str) else 1 + math.ceil(2 * window / math.pi)
    near = torch.arange(1 - reach, reach + 1, device=fraction.device)
    cumulative = density(near - fraction[:, None], window).cumsum(1)
    slot = (cumulative <= uniform((len(fraction), 1), generator, fraction.device)).sum(1)
    steps = slot + near[0]
    (pending,) = (slot == len(near)).nonzero(as_tuple=True)
    # At a distance y the density is at most ceiling / (y² − ¼), a sum that telescopes.
    if isinstance(window, str):
        ceiling = 1 / (2 * math.pi**2 * (reach**2 - 0.25))
    else:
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
def sine_half_width(failure: float) -> float:
    """The half-width in cells of the interval that the sine window misses with chance `failure`."""
    edges = torch.linspace(0, 64, 2**14 + 1, dtype=torch.float64)
    step = float(edges[1])
    # Beyond y cells, on both sides together, lies at most `far` / (y − ½)³.
    far = 1 / (3 * math.pi**2)
    if failure < 10 * far / 63.5**3:
        return 0.5 + (far / failure) ** (1 / 3)
    tails = 2 * step * density(edges[:-1] + step / 2, SINE).flip(0).cumsum(0).flip(0)
    return float(np.interp(far / 63.5**3 - failure, -tails.numpy(), edges[:-1].numpy())) + step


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
