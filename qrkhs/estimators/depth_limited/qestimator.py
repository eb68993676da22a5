"""QEstimator's shells on a computer whose depth or noise rules out its deep circuits.

A climb through the quantiles would take too many single shots there. So the edges are fixed, and
the outermost is the declared bound, beyond which nothing has to be dropped.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from qrkhs._core import limits
from qrkhs.estimators.amplitude.iterative import narrow_angles
from qrkhs.estimators.base import Target
from qrkhs.estimators.depth_limited.phase_readout import ShallowMean
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, Shell, norm_bounds
from qrkhs.estimators.devices.hardware import Hardware, deepest, hardware_of
from qrkhs.estimators.mean import shell_amplification as boosting
from qrkhs.estimators.mean.phase_readout import Readout, best_centre
from qrkhs.estimators.mean.shell_amplification import ANGLE_SHARE, MOST_EDGES, shrinkage

_EDGE_RATIO = 3
_PHASE_CALLS = 100  # boosted calls that a circuit must have room for
_SURVEY = 400  # queries for the chance beyond each edge, for each call of the deepest boost
_PER_BOOSTED_CALL = 50  # a budget must pay for this many least readouts at the deepest boost
_EVEN_SHARE = 0.1  # of the queries or of the error, which the shells get equal parts of
_CENTRE_SAMPLES = 200


def shallow_shells(
    device: Device, target: Target, name: str, is_spared: Callable[[Hardware], bool]
) -> Tensor:
    """Means [trials, d] that meet `target`, or a refusal as in `ShallowMean.meet`."""
    middle = best_centre(device.bounds).expand(device.trials, -1)
    whole = ShallowMean(device, Readout.uniform(device.dim, target.delta), target.delta, middle)
    most = _most_rounds(device, target) if whole.varies else 0
    if most < 1 or (target.epsilon is not None and whole.for_error(target.epsilon) is None):
        return middle + whole.meet(target, name, is_spared)

    def rounds_for(angle: Tensor) -> Tensor:
        """Rounded down to a power of 2, so that the trials share few schedules."""
        return boosting.boosting_rounds(angle).clamp(max=most).log2().floor().exp2()

    def effort(outer: Tensor, angle: Tensor) -> Tensor:
        """With errors that fall as 1/√queries, their sum is least for shares in this proportion."""
        calls = costs.grover_queries(rounds_for(angle))
        overhead = torch.where(calls > 1, (1 - ANGLE_SHARE) ** -1.5, 1)
        return (outer * calls * shrinkage(angle, calls) * overhead) ** (2 / 3)

    centre = device.sample_means(_CENTRE_SAMPLES, 5).median(1).values
    centre = centre.clamp(device.bounds.low, device.bounds.high)
    steps = torch.arange(MOST_EDGES).to(centre)
    edges = (1 + 1e-9) * device.bounds.about(centre)[1][:, None] / _EDGE_RATIO**steps
    inner, delta = edges[:, 1:], target.delta / 3
    beyond = Shell(centre, inner, torch.full_like(inner, torch.inf))
    survey = _SURVEY * costs.grover_queries(most)
    bounds = narrow_angles(device, inner > 0, survey, None, delta / MOST_EDGES, beyond)[1]
    shells = boosting.merge(edges, torch.from_numpy(bounds).to(edges), effort)
    # Where no split beats one shell about the middle of the ranges, that one is taken.
    radius = (1 + 1e-9) * device.bounds.about(middle)[1][:, None]
    plain = sum(effort(outer, bound) for _, outer, bound in shells) >= radius ** (2 / 3)
    centre = torch.where(plain, middle, centre)
    shells = [
        (low * ~plain, outer.where(~plain, radius * (n == 0)), bound.where(~plain, math.pi / 2))
        for n, (low, outer, bound) in enumerate(shells)
    ]
    efforts = torch.cat([effort(outer, bound) for _, outer, bound in shells], 1)
    shares = normalize(efforts, p=1, eps=1e-300).lerp(normalize(efforts.sign(), p=1), _EVEN_SHARE)
    spare = ((target.queries or 0) - device.queries[:, None]) * (1 - 1e-14)
    total = torch.zeros_like(centre)
    for (low, outer, bound), share in zip(shells, shares.split(1, 1), strict=True):
        wanted = share * (spare if target.epsilon is None else target.epsilon)
        shell, each = Shell(centre, low, outer), delta / len(shells)
        total += _part(
            device, shell, bound, rounds_for(bound), wanted, target.epsilon is None, each
        )
    return centre + total


def _most_rounds(device: Device, target: Target) -> int:
    """The deepest boost that the hardware has room for, and that the target can use."""
    calls = deepest(hardware_of(device), 1) / _PHASE_CALLS
    if target.epsilon is not None:
        return int(min(calls, math.sqrt(device.bounds.l2 / target.epsilon)) - 1) // 2
    least = Readout.uniform(device.dim, target.delta / MOST_EDGES).least_queries()
    each = _PER_BOOSTED_CALL * least + 10 * MOST_EDGES * _SURVEY
    return int(min(calls, (target.queries or 0) / each) - 1) // 2


def _part(
    device: Device,
    shell: Shell,
    bound: Tensor,
    rounds: Tensor,
    wanted: Tensor,
    in_queries: bool,
    delta: float,
) -> Tensor:
    """What `shell` adds to the mean, [trials, d], for `wanted` queries or to within that error.

    `bound` on its θ, its `rounds` and `wanted` are [trials, 1].
    """
    calls, boosted = costs.grover_queries(rounds), (rounds > 0) & (shell.outer > 0)
    if in_queries:
        ends = narrow_angles(device, boosted, (ANGLE_SHARE * wanted).floor(), None, delta, shell)
        unit = torch.ones_like(wanted[:, 0])
    else:
        wanted = wanted / shrinkage(bound, calls)
        # The shrinkage's logarithm changes by at most 0.87n for a unit of θ.
        precision = ANGLE_SHARE * wanted / (0.87 * calls * shell.outer)
        ends = narrow_angles(device, boosted, None, precision, delta, shell)
        unit = norm_bounds(device.bounds, shell.centre, shell)[0].clamp_min(1e-300)
    angle = torch.from_numpy((ends[0] + ends[1]) / 2).to(bound).minimum(bound)
    # Rounded down to a quarter of an octave, again so that the trials share few schedules.
    level = (4 * ((wanted * (1 - ANGLE_SHARE * boosted))[:, 0] / unit).log2()).floor() / 4
    mean, readout = torch.zeros_like(shell.centre), Readout.uniform(device.dim, delta)
    groups = torch.stack([rounds[:, 0], level], 1)
    for group in groups[shell.outer[:, 0] > 0].unique(dim=0):
        going, size = (groups == group).all(1), 2 ** float(group[1])
        reader = ShallowMean(device, readout, delta, shell.centre, going, shell, int(group[0]))
        schedule = reader.for_budget(int(size)) if in_queries else reader.for_error(size * unit)
        if schedule is not None:
            mean += reader.run(schedule)
        elif not in_queries:
            limits.check_queries(math.inf)
    # However poor its estimate, a shell cannot add more than its edge times its chance.
    most = shell.outer * bound.sin().square()
    return (shrinkage(angle, calls) * mean).clamp(-most, most)
