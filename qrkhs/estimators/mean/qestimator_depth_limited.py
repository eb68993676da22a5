"""QEstimator on a computer whose depth limit or noise rules out its deep circuits.

The paper's QEstimator (Section 6.1) finds the edges of its shells by quantile estimation, which
would take too many single shots here. So the candidate edges are fixed instead. The outermost is
the declared bound on the norm, so no outcome is dropped.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from qrkhs._core import limits
from qrkhs.estimators.amplitude.iterative import narrow_angles
from qrkhs.estimators.base import Target
from qrkhs.estimators.depth_limited.phase_readout import DepthLimitedMean
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, Shell, norm_bounds
from qrkhs.estimators.devices.hardware import HardwareTest, deepest, hardware_of
from qrkhs.estimators.mean import shell_amplification
from qrkhs.estimators.mean.shell_amplification import ANGLE_SHARE, MAX_EDGES, shrinkage
from qrkhs.estimators.phase_readout import Readout, best_centre

_EDGE_RATIO = 3  # the ratio of each candidate edge to the next smaller one
_PHASE_CALLS = 100  # a circuit must have room for this many calls of the amplified oracle
_TAIL_QUERIES = 400  # times 2k + 1 for the largest k: the queries to bound each edge's tail
_MIN_READOUTS = 50  # a budget must pay for this many of the cheapest readouts at the largest k
_EVEN_SHARE = 0.1  # this share of the queries or of the error is split equally among the shells
_CENTRE_SAMPLES = 200  # the samples in each of the five means whose median is the centre


def depth_limited_shells(device: Device, target: Target, name: str, fits: HardwareTest) -> Tensor:
    """Estimate the means [trials, d] as a sum over shells, each read with shallow circuits.

    1. Centre X on a classical median of means.
    2. The candidate edges are B/3^j, where B bounds ‖X − centre‖₂. Bound the probability beyond
       each by iterative amplitude estimation, and keep those that minimise the predicted error.
    3. If a single shell around the middle of the declared range does better, use that instead.
    4. Share out the queries or the error, estimate each shell's part of the mean, and add them up.

    If the hardware or `target` leaves no room for a Grover round, this is depth-limited QBounded.
    `name` and `fits` are used for the error message if that cannot run; see `plan_or_refuse`.
    """
    middle = best_centre(device.bounds).expand(device.trials, -1)
    single = DepthLimitedMean(
        device, Readout.uniform(device.dim, target.delta), target.delta, middle
    )
    max_rounds = _max_rounds(device, target) if single.varies else 0
    if max_rounds < 1 or (target.epsilon is not None and single.for_error(target.epsilon) is None):
        return middle + single.meet(target, name, fits)

    def rounds_for(angle: Tensor) -> Tensor:
        """Return the Grover rounds, rounded down to a power of 2 so that trials share schedules."""
        rounds = shell_amplification.shell_rounds(angle).clamp(max=max_rounds)
        return rounds.log2().floor().exp2()

    def shell_cost(outer: Tensor, angle: Tensor) -> Tensor:
        """Return c^(2/3), where c/√n is the shell's error after n queries, up to a constant.

        The total error is smallest when the shells share the queries in this proportion.
        """
        calls = costs.grover_queries(rounds_for(angle))
        overhead = torch.where(calls > 1, (1 - ANGLE_SHARE) ** -1.5, 1)
        return (outer * calls * shrinkage(angle, calls) * overhead) ** (2 / 3)

    # Step 1: the centre.
    centre = device.sample_means(_CENTRE_SAMPLES, 5).median(1).values
    centre = centre.clamp(device.bounds.low, device.bounds.high)

    # Step 2: the edges. The factor 1 + 1e-9 keeps an outcome on the bound inside the last shell.
    steps = torch.arange(MAX_EDGES).to(centre)
    edges = (1 + 1e-9) * device.bounds.about(centre)[1][:, None] / _EDGE_RATIO**steps
    inner, delta = edges[:, 1:], target.delta / 3
    beyond = Shell(centre, inner, torch.full_like(inner, torch.inf))
    queries = _TAIL_QUERIES * costs.grover_queries(max_rounds)
    bounds = narrow_angles(device, inner > 0, queries, None, delta / MAX_EDGES, beyond)[1]
    shells = shell_amplification.merge(edges, torch.from_numpy(bounds).to(edges), shell_cost)

    # Step 3: in the `merged` trials, the first shell holds everything and the others are empty.
    radius = (1 + 1e-9) * device.bounds.about(middle)[1][:, None]
    merged = sum(shell_cost(outer, bound) for _, outer, bound in shells) >= radius ** (2 / 3)
    centre = torch.where(merged, middle, centre)
    for n, (low, outer, bound) in enumerate(shells):
        outer = torch.where(merged, radius * (n == 0), outer)
        shells[n] = low * ~merged, outer, bound.masked_fill(merged, math.pi / 2)

    # Step 4: the sum over the shells.
    shell_costs = torch.cat([shell_cost(outer, bound) for _, outer, bound in shells], 1)
    even_shares = normalize(shell_costs.sign(), p=1)
    shares = normalize(shell_costs, p=1, eps=1e-300).lerp(even_shares, _EVEN_SHARE)
    remaining = ((target.queries or 0) - device.queries[:, None]) * (1 - 1e-14)
    total, is_budget = torch.zeros_like(centre), target.epsilon is None
    for (low, outer, bound), share in zip(shells, shares.split(1, 1), strict=True):
        goal = share * (remaining if target.epsilon is None else target.epsilon)
        shell, each = Shell(centre, low, outer), delta / len(shells)
        total += _shell_mean(device, shell, bound, rounds_for(bound), goal, is_budget, each)
    return centre + total


def _max_rounds(device: Device, target: Target) -> int:
    """Return the largest number k of Grover rounds that the hardware and the target can use."""
    calls = deepest(hardware_of(device), 1) / _PHASE_CALLS
    if target.epsilon is not None:
        return int(min(calls, math.sqrt(device.bounds.l2 / target.epsilon)) - 1) // 2
    least = Readout.uniform(device.dim, target.delta / MAX_EDGES).least_queries()
    each = _MIN_READOUTS * least + 10 * MAX_EDGES * _TAIL_QUERIES
    return int(min(calls, (target.queries or 0) / each) - 1) // 2


def _shell_mean(
    device: Device,
    shell: Shell,
    bound: Tensor,
    rounds: Tensor,
    goal: Tensor,
    is_budget: bool,
    delta: float,
) -> Tensor:
    """Estimate what `shell` contributes to the mean, [trials, d].

    The shell has the probability sin²θ. Its amplified mean is estimated, and rescaled by
    sin²θ / sin²((2k + 1)θ), for which θ is estimated too. The result is clipped to the shell's
    outer radius times the bound on its probability, which no true contribution can exceed.

    Args:
        device: the device that runs the circuits.
        shell: one shell for each trial.
        bound: an upper bound on θ, [trials, 1].
        rounds: k, [trials, 1].
        goal: the shell's queries or its allowed error, [trials, 1]. It is rounded down to a power
            of 2^¼, so that the trials fall into a few groups that each share a schedule.
        is_budget: True if `goal` is a number of queries.
        delta: the failure probability of each of the two estimates.
    """
    calls, amplified = costs.grover_queries(rounds), (rounds > 0) & (shell.outer > 0)
    if is_budget:
        ends = narrow_angles(device, amplified, (ANGLE_SHARE * goal).floor(), None, delta, shell)
        unit = torch.ones_like(goal[:, 0])
    else:
        goal = goal / shrinkage(bound, calls)
        # With n = 2k + 1, the logarithm of the rescaling factor has a slope in θ of at most 0.87n.
        precision = ANGLE_SHARE * goal / (0.87 * calls * shell.outer)
        ends = narrow_angles(device, amplified, None, precision, delta, shell)
        unit = norm_bounds(device.bounds, shell.centre, shell)[0].clamp_min(1e-300)
    angle = torch.from_numpy((ends[0] + ends[1]) / 2).to(bound).minimum(bound)
    level = (4 * ((goal * (1 - ANGLE_SHARE * amplified))[:, 0] / unit).log2()).floor() / 4
    mean, readout = torch.zeros_like(shell.centre), Readout.uniform(device.dim, delta)
    groups = torch.stack([rounds[:, 0], level], 1)
    for group in groups[shell.outer[:, 0] > 0].unique(dim=0):
        active, size = (groups == group).all(1), 2 ** float(group[1])
        reader = DepthLimitedMean(
            device, readout, delta, shell.centre, active, shell, int(group[0])
        )
        schedule = reader.for_budget(int(size)) if is_budget else reader.for_error(size * unit)
        if schedule is not None:
            mean += reader.run(schedule)
        elif not is_budget:
            limits.check_queries(math.inf)
    limit = shell.outer * bound.sin().square()
    return (shrinkage(angle, calls) * mean).clamp(-limit, limit)
