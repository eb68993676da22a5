"""Maximum likelihood amplitude estimation."""

import functools
import math
from collections.abc import Callable

import torch
from scipy import special
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs.estimators.amplitude.canonical import ByCoordinate
from qrkhs.estimators.devices.base import Device
from qrkhs.estimators.devices.hardware import Hardware, deepest, hardware_of

# With few, doubling depths some angles have a mirror image that fits all the counts. Many close
# depths with fewer shots each cost the same and leave none.
_RATIO = 1.25
_LEVELS_IN_VIEW = 12
_GRID = 64
_SAFETY = 1.5
# Of the queries that a ladder at its limit of depth leaves over, this share goes to all its levels
# alike, which keeps the mirror images away. The rest goes mostly to the deepest few.
_EVEN_SHARE = 0.1
_AIMED_SHARE = 0.7  # of those of a budget, for the one depth that suits the θ found so far
_MANY_SHOTS = 200  # from here on the peak is narrower than the usual grid's step


class MaximumLikelihoodAE(ByCoordinate):
    """The estimator of Suzuki and others: a ladder of depths, then the likeliest θ.

    For a given ε the ladder is 1.5 times as deep as the Cramér-Rao bound asks. It is run again
    until every chance that is more than ε from the likeliest is at most δ times as likely, which
    rules out mirror images. That is a likelihood-ratio test and no proof; the tests measure its
    misses.

    On a limited computer the ladder ends at `max_depth`, or at 1/(2·`noise`), where a query tells
    most. Further queries go to its upper levels and, from a budget, to the depth that is steepest
    at the θ found so far. The likelihood includes the noise.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        max_depth: the most oracle calls in one circuit; see `Hardware`.
        noise: the chance that one oracle call depolarises the state.
    """

    def _least(self, delta: float) -> int:
        return round(_shots(delta) / self._hardware.survival(1) ** 2)

    def _chances(
        self, device: Device, active: Tensor, budget: int | None, error: Tensor | None, delta: float
    ) -> Tensor:
        if error is None:
            assert budget is not None
            return _for_budget(device, active, budget, delta)
        return _for_error(device, active, error, delta)


def _for_budget(device: Device, active: Tensor, budget: int, delta: float) -> Tensor:
    hardware = hardware_of(device)
    most = _most_calls(hardware)
    top = min(budget / _shots(delta) * (1 - 1 / _RATIO) + 4, most)
    while (
        _counts(hardware, rungs := _ladder(device.queries.new_tensor(top)), delta) @ rungs > budget
    ):
        if top < 1:
            raise InputError(f"{budget} queries for a flag are too few at this noise")
        top *= 0.97
    calls = _ladder(torch.full_like(active, top, dtype=torch.float64))
    counts = _counts(hardware, calls, delta)
    spare = (budget - (counts * calls).sum(0)) * (top == most) * (1 - 1e-14)
    counts = (counts + _spread((1 - _AIMED_SHARE) * spare, calls, counts, calls).floor()) * active
    hits = _hits(device, calls, counts)
    chances = _chance(hardware, calls, counts, hits)
    if top < most:
        return chances
    aimed = _most_telling(hardware, chances.sqrt().asin(), most)[None]
    shots = (budget - (counts * calls).sum(0)).div(aimed, rounding_mode="floor") * active
    level = aimed, shots, _hits(device, aimed, shots)
    # The ladder's deepest level stays the last, since it sets the grids of the search.
    joined = zip((calls, counts, hits), level, strict=True)
    return _chance(hardware, *(torch.cat([old[:-1], new, old[-1:]]) for old, new in joined))


def _most_telling(hardware: Hardware, angles: Tensor, most: int) -> Tensor:
    """For each of `angles`, the odd depth up to `most` with the most information a query.

    A circuit is blind near the turning points of its sine. Without noise it is not, but it cannot
    tell on which side of one θ lies, so it is rated as if there were a little.
    """
    steps = torch.arange(_GRID // 2).to(angles)
    # Neighbours differ in phase unless θ is near 0 or π/2, and then far shallower ones do.
    tried = torch.cat([most - 2 * steps, 2 * (most * 0.97**steps / 2).floor() + 1]).clamp(1, most)
    contrast = 0.95 * hardware.survival(tried) ** 2
    slope = (2 * tried * angles[..., None]).sin().square() + 1e-12
    return tried[(tried * contrast * slope / (1 - contrast + contrast * slope)).argmax(-1)]


def _for_error(device: Device, active: Tensor, error: Tensor, delta: float) -> Tensor:
    hardware = hardware_of(device)
    # A shot of n calls carries a Fisher information of 4n² about θ.
    information, most = 4 * _shots(delta) / (1 - _RATIO**-2), _most_calls(hardware)
    top = _SAFETY * -special.ndtri(delta / 2) / (information**0.5 * error)
    top = (top * active).clamp_min(1)
    calls = _ladder(top.clamp(max=most))
    usual = _counts(hardware, calls, delta)
    counts = usual * active
    hits = _hits(device, calls, counts)
    if (top > most).any():  # more shots must bring the information that the depth cannot
        angles = _chance(hardware, calls, counts, hits).sqrt().asin()
        steepest = (math.pi / 4 - angles).clamp(-1 / most, 1 / most) + angles
        wanted = information * (top * (2 * steepest).sin()) ** 2
        # With noise, on average over θ.
        worth = 4 * calls**2 * (1 - (1 - hardware.survival(calls) ** 2).sqrt())
        missing = (wanted - (counts * worth).sum(0)).clamp_min(0) * (top > most)
        more = _spread(missing, calls, usual, worth).ceil()
        counts, hits = counts + more, hits + _hits(device, calls, more)
    lead_of = functools.partial(_lead, hardware)
    while True:
        chances = _chance(hardware, calls, counts, hits)
        lead = _by_flag(lead_of, calls, counts, hits, chances[None], error[None])
        more = (counts / 2).ceil() * (lead < -math.log(delta))
        if not more.any():
            return chances
        counts, hits = counts + more, hits + _hits(device, calls, more)


def _most_calls(hardware: Hardware) -> int:
    """The odd depth at which a query tells most about a flag."""
    return (deepest(hardware, 0.5) - 1) | 1


def _counts(hardware: Hardware, calls: Tensor, delta: float) -> Tensor:
    """The shots of each level of a ladder, which make up for what noise takes of its contrast."""
    return (_shots(delta) / hardware.survival(calls) ** 2).round() * (calls > 0)


def _chance(hardware: Hardware, calls: Tensor, shots: Tensor, hits: Tensor) -> Tensor:
    """The likeliest chance of each flag, [trials, flags]."""
    return _by_flag(functools.partial(_likeliest, hardware), calls, shots, hits).sin().square()


def _shots(delta: float) -> int:
    """On each level of the ladder, where there is no noise."""
    return math.ceil(2.5 * math.log(8 / delta))


def _spread(total: Tensor, calls: Tensor, counts: Tensor, each: Tensor) -> Tensor:
    """More shots [levels, ...] for a ladder that has `counts`, to add `total` at `each` a shot."""
    even, steep = (shape / (shape * each).sum(0) for shape in (counts, calls**2))
    return total * steep.lerp(even, _EVEN_SHARE)


def _hits(device: Device, calls: Tensor, shots: Tensor) -> Tensor:
    return torch.stack([device.amplify(n // 2, c) for n, c in zip(calls, shots, strict=True)])


def _by_flag(function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
    """`function` of tensors [levels, trials, flags], a few flags at a time, as [trials, flags]."""
    parts = (column.flatten(1).split(2048, 1) for column in columns)
    return torch.cat([function(*part) for part in zip(*parts, strict=True)]).view_as(columns[0][0])


def _ladder(top: Tensor) -> Tensor:
    """Odd call counts from 1 up to `top`, [levels, ...]; 0 where a shorter ladder has no level."""
    levels = 1 + max(0, math.floor(math.log(max(float(top.max()), 1), _RATIO)))
    rungs = torch.stack([top.clamp_min(1) / _RATIO**k for k in reversed(range(levels))])
    return (2 * ((rungs - 1) / 2 + 0.25).floor() + 1) * (rungs >= 1)


def _likeliest(hardware: Hardware, calls: Tensor, shots: Tensor, hits: Tensor) -> Tensor:
    """Follow the peak of the likelihood up the ladder, on ever finer grids."""
    best = torch.full_like(calls[0], math.pi / 4)
    grid = torch.linspace(-1, 1, _GRID, dtype=calls.dtype, device=calls.device)
    levels = [*range(4, len(calls) - 1, 4), len(calls) - 1, len(calls) - 1]
    usual = len(levels)
    if not hardware.ideal and shots.max() > _MANY_SHOTS:
        levels += levels[-1:] * math.ceil(math.log(4 * float(shots.max()) / _MANY_SHOTS, 256))
    for step, level in enumerate(levels):
        reach = (2 * math.pi / calls[level].clamp_min(1)).clamp(max=math.pi / 2)
        reach = reach * (4 / _GRID) ** max(0, step + 2 - usual)
        angles = (best[:, None] + reach[:, None] * grid).clamp(0, math.pi / 2)
        view = slice(max(0, level + 1 - _LEVELS_IN_VIEW), level + 1)
        likelihood = _log_likelihood(hardware, angles, calls[view], shots[view], hits[view])
        best = angles.gather(1, likelihood.argmax(1, keepdim=True))[:, 0]
    return best


def _lead(
    hardware: Hardware, calls: Tensor, shots: Tensor, hits: Tensor, chance: Tensor, error: Tensor
) -> Tensor:
    """By how much the log-likelihood of `chance` exceeds that of any more than `error` from it."""
    centre, ends = chance.T.sqrt().asin(), chance.T + error.T * chance.new_tensor([-1, 1])
    edges = ends.clamp(0, 1).sqrt().asin()
    # From each edge outwards over two periods of the deepest circuit; further mirror images would
    # have to fit the shallower circuits too.
    steps = torch.linspace(0, 1, _GRID // 2, dtype=calls.dtype, device=calls.device)
    reach = (2 * math.pi / calls[-1]).clamp(max=math.pi / 2)[:, None] * chance.new_tensor([-1, 1])
    rivals = (edges[..., None] + reach[..., None] * steps).clamp(0, math.pi / 2).flatten(1)
    view = slice(-_LEVELS_IN_VIEW, None)
    found = _log_likelihood(
        hardware, torch.cat([centre, rivals], 1), calls[view], shots[view], hits[view]
    )
    possible = ((ends > 0) & (ends < 1)).repeat_interleave(len(steps), 1)
    return found[:, 0] - found[:, 1:].masked_fill(~possible, -torch.inf).amax(1)


def _log_likelihood(
    hardware: Hardware, angles: Tensor, calls: Tensor, shots: Tensor, hits: Tensor
) -> Tensor:
    """Of `angles` [flags, n], for outcomes [levels, flags]."""
    chance = (calls[..., None] * angles).sin_().square_()
    if hardware.noise:
        survival = hardware.survival(calls[..., None])
        chance = chance.mul_(survival).add_((1 - survival) / 2)
    chance = chance.clamp_(1e-300, 1 - 1e-16)
    ones, zeros = hits[..., None], (shots - hits)[..., None]
    return (ones * chance.log() + zeros * (1 - chance).log_()).sum(0)
