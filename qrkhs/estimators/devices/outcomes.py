"""The distribution of outcomes after an inverse quantum Fourier transform, and how to sample it.

On a register of m points, the state Σ_j w_j exp(2πi u j/m) |j⟩ gives the outcome k with probability

    P(k) = |Σ_j w_j exp(2πi (u − k) j/m)|² / m.

This peaks at k ≈ u. Three terms are used throughout the estimators:

- The *position* u is the real number that the register would read if it did not have to round.
- A *cell* is the spacing of the outcomes, so an outcome's error is k − u cells.
- The *window* is the amplitudes w. It is `SINE`, or the shape β of a Kaiser window. β = 0 is the
  uniform superposition, which the paper uses; the other windows have lighter tails.
"""

import functools
import itertools
import math

import numpy as np
import torch
from scipy import optimize, special
from torch import Generator, Tensor

from qrkhs._core.sampling import categorical, uniform

_MAX_FFT_POINTS = 256  # on a larger grid, a window's outcomes are drawn from the limit m → ∞
_TABLE_STEP = 2**-8  # the spacing of `tail_table`, in cells
SINE = "sine"  # half a period of a sine, the window with the smallest mean-square error
SINE_RMS = 0.5  # the sine window's root-mean-square error, in cells

Window = float | str


def draw_outcomes(position: Tensor, points: Tensor, window: Window, generator: Generator) -> Tensor:
    """Draw one outcome in [0, m) for each position, in a time that does not depend on m.

    A non-uniform window on a small grid is sampled from its exact distribution. Otherwise the
    outcome is drawn from the limit m → ∞ and reduced modulo m; see `limit_distance`.
    """
    whole = position.floor()
    fraction, sizes = position - whole, points.unique().tolist() if window else []
    if len(sizes) == 1 and sizes[0] <= _MAX_FFT_POINTS:
        parts = fraction.flatten().split(2**20 // sizes[0])
        probs = (exact_distribution(part, sizes[0], window) for part in parts)
        steps = torch.cat([categorical(p, generator) for p in probs])
    else:
        parts = fraction.flatten().split(2**17)
        steps = torch.cat([_draw_unbounded(part, window, generator) for part in parts])
    return (whole.long() + steps.view_as(position)) % points


def exact_distribution(position: Tensor, points: int, window: Window) -> Tensor:
    """Return the probability of each outcome, [..., m], computed by an FFT."""
    grid = torch.arange(points, dtype=torch.float64, device=position.device) / points
    phases = torch.exp(2j * math.pi * position[..., None] * grid)
    state = window_amplitudes(points, window).to(grid) * phases
    return torch.fft.fft(state).abs().square() / points


def fejer(error: Tensor, points: Tensor | int) -> Tensor:
    """Return the probability of an outcome `error` cells from the position, on a uniform window.

    This is the Fejér kernel, sin²(πx) / (m² sin²(πx/m)) at x = `error`.
    """
    error = error - points * (error / points).round()
    return (torch.sinc(error) / torch.sinc(error / points)).square()


def mirrored_fejer(position: Tensor, reading: Tensor, points: Tensor | int) -> Tensor:
    """Return the probability of `reading`, an outcome minus its offset, in amplitude estimation.

    The state is an equal mixture of two eigenvectors, so there are two peaks, at ±`position`.
    """
    return (fejer(reading - position, points) + fejer(reading + position, points)) / 2


def window_amplitudes(points: int, window: Window) -> Tensor:
    """Return the window's amplitudes w at the midpoints of m cells, normalised to length 1."""
    x = (2 * torch.arange(points, dtype=torch.float64) + 1) / points - 1
    if isinstance(window, str):
        heights = (math.pi * x / 2).cos()
    else:
        heights = torch.special.i0(window * (1 - x**2).sqrt())
    return heights / heights.norm()


def density(error: Tensor, window: Window) -> Tensor:
    """Return the probability of an outcome `error` cells from the position, in the limit m → ∞.

    This is the squared Fourier transform of the window. For the uniform window, summing it over
    outcomes that are equal modulo m gives `fejer` exactly.
    """
    if isinstance(window, str):  # (8/π²)(cos πx / (1 − 4x²))², without its 0/0 at x = ±½
        return (torch.sinc(error.abs() - 0.5) / (error.abs() + 0.5)).square() / 2
    if not window:  # sinc², which this computes several times faster than `torch.sinc`
        angle = (math.pi * error).abs_().clamp_min_(1e-100)
        return angle.sin().div_(angle).square_()
    square = (math.pi * error) ** 2 - window**2
    root = square.abs().sqrt().clamp_min(1e-100)
    wave = torch.where(square > 0, root.sin(), root.sinh())
    return (wave / root).square() / _mean_square(window)


def limit_distance(points: Tensor, window: Window) -> Tensor:
    """Bound the total variation distance between `draw_outcomes` and the exact distribution.

    It is zero for the uniform window, and where the FFT is used. A batch with several grid sizes
    never uses the FFT, even for its small grids. The sine window's bound holds because each of its
    m amplitudes is within 1.4/m² of its limit, and its tails hold less than 1/m³.
    """
    if not window:
        return torch.zeros_like(points, dtype=torch.float64)
    exact = (points <= _MAX_FFT_POINTS) & (points == points.flatten()[0]).all()
    if isinstance(window, str):
        return torch.where(exact, 0, 2 / points.double() ** 1.5)
    edge = (1 + window**2) / _mean_square(window)
    return torch.where(exact, 0, edge / points.double())


@functools.cache
def _mean_square(window: float) -> float:
    """Return the mean square of the Kaiser window I₀(β √(1 − x²)) over x in [−1, 1]."""
    nodes, weights = special.roots_legendre(128)
    return float(weights @ special.i0(window * np.sqrt(1 - nodes**2)) ** 2) / 2


def _draw_unbounded(fraction: Tensor, window: Window, generator: Generator) -> Tensor:
    """Draw integers k with probability density(k − fraction), for each `fraction` in [0, 1).

    Outcomes within `reach` cells of the peak are drawn from a table, and the others by rejection.
    """
    reach = 4 if isinstance(window, str) else 1 + math.ceil(2 * window / math.pi)
    threshold = uniform(fraction.shape, generator, fraction.device)
    near = torch.arange(1 - reach, reach + 1, dtype=fraction.dtype, device=fraction.device)
    cumulative = density(near[:, None] - fraction, window)
    for lower, upper in itertools.pairwise(cumulative):  # `cumsum` is slow along a short axis
        upper += lower
    steps = (cumulative <= threshold).sum(0) + (1 - reach)
    (far,) = (steps > reach).nonzero(as_tuple=True)
    if len(far):
        tails = _draw_tails(fraction[far].cpu().numpy(), reach, window, generator)
        steps[far] = torch.from_numpy(tails).to(steps)
    return steps


def _draw_tails(
    fraction: np.ndarray, reach: int, window: Window, generator: Generator
) -> np.ndarray:
    """Draw as `_draw_unbounded` does, given that k > `reach` or k ≤ −`reach`.

    At a distance y the density is at most ceiling / (y² − ¼). The sum of that envelope telescopes,
    so its distribution function can be inverted in closed form, for rejection sampling.
    """
    if isinstance(window, str):
        ceiling = 1 / (2 * math.pi**2 * (reach**2 - 0.25))
    else:
        ceiling = 1 / (_mean_square(window) * (math.pi**2 - (window / reach) ** 2))
    steps, pending = np.empty_like(fraction), np.arange(len(fraction))
    while len(pending):
        f = fraction[pending]
        side, far, accept = uniform((3, len(f)), generator, torch.device("cpu")).numpy()
        left, right = reach + f - 0.5, reach + 0.5 - f
        rightwards = side * (left + right) < left
        start = np.where(rightwards, right, left)
        beyond = np.minimum(np.floor(start / (1 - far) - start), 2**53)
        distance = start + 0.5 + beyond
        if window:
            height = density(torch.from_numpy(distance), window).numpy()
            acceptance = height * (distance**2 - 0.25) / ceiling
        else:  # sin²(π·distance) is the same for all outcomes, and may be tiny
            acceptance = 1 - 0.25 / distance**2
        steps[pending] = np.where(rightwards, reach + 1 + beyond, -reach - beyond)
        pending = pending[accept >= acceptance]
    return steps


def tail_table(window: Window) -> tuple[np.ndarray, np.ndarray, float]:
    """Tabulate the upper tail of the error, for half-widths w from 0 to 64 cells.

    A uniformly random offset makes the error continuous, with `density` as its density.

    Returns:
        The half-widths, P(w < error < 64) for each of them, and P(0 < error < 64).
    """
    widths = torch.arange(2**14, dtype=torch.float64) * _TABLE_STEP
    masses = _TABLE_STEP * density(widths + _TABLE_STEP / 2, window)
    return widths.numpy(), masses.flip(0).cumsum(0).flip(0).numpy(), float(masses.sum())


@functools.lru_cache(maxsize=256)
def sine_half_width(failure: float) -> float:
    """Return the error, in cells, that the sine window exceeds with probability `failure`.

    The two tails beyond y cells together hold at most 1 / (3π² (y − ½)³). That bound covers what
    lies beyond the table, and replaces the table where `failure` is very small.
    """
    far = 1 / (3 * math.pi**2)
    if failure < 10 * far / 63.5**3:
        return 0.5 + (far / failure) ** (1 / 3)
    widths, tails, _ = tail_table(SINE)
    return float(np.interp(far / 63.5**3 - failure, -2 * tails, widths)) + _TABLE_STEP


@functools.lru_cache(maxsize=256)
def best_window(failure: float) -> tuple[float, float]:
    """Find the Kaiser window with the narrowest interval that fails with probability `failure`.

    Returns:
        The window's shape β, and the half-width of its interval in cells.
    """

    def half_width(window: float) -> float:
        widths, tails, _ = tail_table(window)
        beyond_table = 1 / (_mean_square(window) * (math.pi**2 - (window / 64) ** 2) * 63)
        return float(np.interp(-failure, -(2 * tails + beyond_table), widths)) + _TABLE_STEP

    guess = math.log(1 / failure) / 2
    found = optimize.minimize_scalar(half_width, bounds=(guess, guess + 3), options={"xatol": 0.02})
    return float(found.x), float(found.fun)
