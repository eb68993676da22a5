"""The hits and misses of amplified shots, and what they say about the event's chance."""

import math

import numpy as np
import torch
from torch import Tensor

from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device
from qrkhs.estimators.devices.hardware import best_search, hardware_of

# The ceiling on the rounds grows by this factor after a miss. It falls after a hit by as much as
# keeps it level when _HIT_RATE of the shots hit. That gives 0.59 hits in 1/θ queries; the best
# ceiling gives 0.64, but at a rate of ½, which far deeper circuits have too.
_GROWTH = 1.2
_HIT_RATE = 0.35
# Where the deepest circuit allowed turns by less than this, all circuits but one take that depth.
_SMALL_TURN = 0.4
_CIRCUITS = 4  # run between two looks at the outcomes
# The likelihood is searched on these multiples of its peak for small angles, which lies too low.
_GRID = np.geomspace(0.5, 8, 49)
_ZOOM = np.linspace(-2, 2, 17)  # the next grid, in steps of the last, about its best point
_FINEST = 0.2  # the last grid's step, in standard errors


class Tally:
    """Runs shots of `Device.amplify_event` for a batch of trials, and remembers their outcomes.

    The state is a few numbers for each trial, so it is kept in NumPy.

    Attributes:
        hits: the shots that fell in the event, [trials].
        spent: the queries that all shots took, [trials].
    """

    def __init__(self, device: Device) -> None:
        self._device, self._where = device, device.queries.device
        self._hardware = hardware_of(device)
        self.hits, self.spent, self._read = np.zeros((3, device.trials))
        self._exposure = np.zeros(device.trials)  # the hits to expect, over θ², while θ is small
        self._ceiling = np.ones(device.trials)
        self._records: list[np.ndarray] = []  # calls, shots and hits, [3, trials, circuits]
        self._groups: list[tuple[Tensor, Tensor]] = []  # counts and means of the hits read

    def run(self, rounds: np.ndarray, shots: np.ndarray) -> np.ndarray:
        """The hits of `shots` runs of circuits with that many `rounds`, all [trials, circuits]."""
        hits = self._device.amplify_event(self.tensor(rounds), self.tensor(shots)).cpu().numpy()
        calls = costs.grover_queries(rounds)
        self._records.append(np.stack([calls, shots, hits]))
        self.hits, self.spent = self.hits + hits.sum(1), self.spent + (calls * shots).sum(1)
        if not self._hardware.ideal:
            self._exposure = self._exposure + (calls**2 * shots * self.survival(calls)).sum(1)
        return hits

    def survival(self, calls: np.ndarray) -> np.ndarray | float:
        """The chance that a shot of that many `calls` escapes the noise. One call is a sample."""
        return self._hardware.survival(calls * (calls > 1)) if self._hardware.noise else 1.0

    def sample(self, shots: np.ndarray) -> None:
        """Take `shots` [trials] classical samples."""
        if shots.any():
            self.run(np.zeros((len(shots), 1)), shots[:, None])
            # n samples with h hits show θ ≈ √(h/n), so the search may start at about 1/2θ rounds.
            start = np.sqrt(self.spent / (self.hits + 1)) / 2
            self._ceiling = np.where(shots > 0, np.maximum(start, 1), self._ceiling)

    def amplify(self, queries: np.ndarray) -> None:
        """Spend `queries` [trials] on shots whose rounds are random below a moving ceiling.

        Shots come in batches that grow with the hits so far, so the time grows only with the
        logarithm of the budget. No circuit is deeper than the hardware allows, or than pays.
        """
        left, most = queries.astype(float), best_search(self._hardware)[0]
        if not most:
            self.sample(left)
            return
        while left.any():
            ceilings = self._ceiling[:, None] * _GROWTH ** np.arange(_CIRCUITS)
            # Once the event has been seen, the batch's own misses are no reason to go deeper.
            ceilings = np.where(self.hits[:, None] > 0, self._ceiling[:, None], ceilings)
            luck = self._device.random(_CIRCUITS).cpu().numpy()
            rounds = np.floor(luck * np.minimum(ceilings, most + 1))
            shots, batch = np.zeros_like(rounds), np.maximum(1, self.hits // 2)
            if not self._hardware.ideal and (capped := self._ceiling > most).any():
                depth = costs.grover_queries(most)
                small = (self.hits + 1) * depth**2 < _SMALL_TURN**2 * self._exposure
                rounds[capped & small, 1:] = most
                batch = np.maximum(batch, capped * self.spent // (2 * _CIRCUITS * depth))
            for circuit in range(_CIRCUITS):
                rounds[:, circuit] = np.minimum(rounds[:, circuit], np.maximum(left - 1, 0) // 2)
                calls = costs.grover_queries(rounds[:, circuit])
                shots[:, circuit] = np.minimum(batch, left // calls)
                left = left - shots[:, circuit] * calls
            rates = self.run(rounds, shots) / np.maximum(shots, 1)
            if self._hardware.noise:
                rates = rates / self.survival(costs.grover_queries(rounds))
            steps = ((shots > 0) - rates / _HIT_RATE).sum(1)
            self._ceiling = np.minimum(np.maximum(1, self._ceiling * _GROWTH**steps), most + 1)

    def chance(self) -> np.ndarray:
        """The maximum-likelihood estimate of the event's chance, [trials]."""
        calls, shots, hits = np.concatenate(self._records, 2)
        found = self.hits / np.maximum(shots.sum(1), 1)
        deep = (self.spent > shots.sum(1)) & (found > 0) & (found < 1)
        if deep.any():
            outcomes = calls[deep], shots[deep], hits[deep]
            found[deep] = np.sin(_likeliest_angle(*outcomes, self.survival(calls[deep]))) ** 2
        return found

    def read(self, groups: int = 1) -> None:
        """Read the values of the new hits, as the means of that many nearly equal groups."""
        unread = self.hits - self._read
        if unread.any():
            groups = int(min(groups, unread.max()))
            counts = self.tensor((unread[:, None] + np.arange(groups)) // groups)
            self._groups.append((counts, self._device.read_hits(counts)))
            self._read = self.hits

    def hit_mean(self) -> Tensor:
        """The mean of X over all hits, or zero without any; [trials, d]."""
        self.read()
        if not self._groups:
            return self.tensor(np.zeros((len(self.hits), self._device.dim)))
        counts, means = self._read_so_far()
        return ((counts / counts.sum(1, keepdim=True).clamp_min(1))[:, None] @ means)[:, 0]

    def hit_variance(self) -> Tensor:
        """Each coordinate's variance within the event, from the groups read; [trials, d]."""
        mean = self.hit_mean()
        if not self._groups:
            return mean
        counts, means = self._read_so_far()
        # Unbiased, with each group weighted by its size, so that an outlier in any counts alike.
        squares = (counts.square()[:, None] @ (means - mean[:, None]).square())[:, 0]
        shares = counts / counts.sum(1, keepdim=True).clamp_min(1)
        return squares / (counts * (1 - shares)).sum(1, keepdim=True).clamp_min(1)

    def mean(self) -> Tensor:
        """The estimate of E[X], [trials, d]: the event's chance times the mean of the hits."""
        return self.tensor(self.chance())[:, None] * self.hit_mean()

    def tensor(self, array: np.ndarray) -> Tensor:
        """`array` where the device keeps its tensors."""
        return torch.from_numpy(array).to(self._where)

    def _read_so_far(self) -> tuple[Tensor, Tensor]:
        counts, means = zip(*self._groups, strict=True)
        return torch.cat(counts, 1), torch.cat(means, 1)


def _likeliest_angle(
    calls: np.ndarray, shots: np.ndarray, hits: np.ndarray, survival: np.ndarray | float = 1.0
) -> np.ndarray:
    """The θ that makes `hits` of `shots` likeliest, if each has the chance survival·sin²(calls·θ).

    Arguments are [trials, circuits], with a hit and a miss in every trial. Random depths leave one
    peak far above the others, but a circuit near a turning point of its sine puts a second one
    close beside it. So the search is by ever finer grids, where Newton's method would stick.
    """
    misses, trials = shots - hits, np.arange(len(hits))
    information = (shots * calls**2 * survival).sum(1)  # a quarter of Fisher's, at most
    lost = 1 - survival[:, None] if isinstance(survival, np.ndarray) else None

    def best(grid: np.ndarray) -> np.ndarray:
        grid, heights = np.minimum(grid, math.pi / 2), []
        for part in np.array_split(grid, min(grid.shape[1], 1 + calls.size // 4096), 1):
            squares = np.tan(part[:, :, None] * calls[:, None]) ** 2
            # sin² = 1/(1 + 1/tan²) and cos² = 1/(1 + tan²) keep their digits at both ends.
            depths = np.log1p(1 / squares) @ hits[..., None] + np.log1p(squares) @ misses[..., None]
            if lost is not None:  # 1 − s·sin² = (1 + (1 − s)·tan²)·cos²
                depths -= np.log1p(lost * squares) @ misses[..., None]
            heights.append(-depths[..., 0])
        return grid[trials, np.concatenate(heights, 1).argmax(1)]

    angle = best(np.sqrt(hits.sum(1) / information)[:, None] * _GRID)
    step = angle * (_GRID[1] / _GRID[0] - 1)
    while (2 * step * np.sqrt(information) > _FINEST).any():
        angle, step = best(angle[:, None] + step[:, None] * _ZOOM), step * (_ZOOM[1] - _ZOOM[0])
    return angle
