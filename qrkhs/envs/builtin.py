"""The built-in tasks."""

import hashlib
import math

import torch

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs.circuits.mdp import MDPCircuits, state_control_circuits
from qrkhs.envs.grid import Grid
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.transitions import check_size


class StateControl(TabularMDP):
    """The paper's example: reach the state 0…0, which pays 1, from a uniform start.

    Action bit i flips state bit i with chance 1/2, so the best action equals the state.

    Args:
        gamma: the discount.
        horizon: the steps of an episode.
        bits: there are 2^bits states, and as many actions.
    """

    def __init__(self, gamma: float = 0.9, horizon: int = 3, bits: int = 2) -> None:
        self.bits = whole("bits", bits, 1, 8)
        points = Grid(self.bits, 1).points()
        count = len(points)
        numbers = torch.arange(count)
        flips = numbers[:, None, None] ^ numbers
        allowed = (flips & ~numbers[:, None] == 0).double()
        super().__init__(
            allowed / allowed.sum(-1, keepdim=True),
            (numbers == 0)[:, None].expand(count, count),
            points.new_full((count,), 1 / count),
            gamma,
            horizon,
            states=points,
            actions=points,
        )

    def circuits(self) -> MDPCircuits:
        """The paper's own gates for this task, in place of circuits made from its tables."""
        return state_control_circuits(self.bits)


class PointMass(TabularMDP):
    """Steer a point on a grid over [−1, 1)² to the origin, from a uniform start.

    An action moves it by up to 2^(action_bits − 1) cells along each axis. With chance `noise`
    it then slips to one of the four neighbouring cells. The reward is 1 − ‖position‖/√2.

    Args:
        gamma: the discount.
        horizon: the steps of an episode.
        bits: the grid has 2^bits cells along each axis.
        action_bits: there are 2^action_bits moves along each axis.
        noise: the chance of a slip.
    """

    def __init__(
        self,
        gamma: float = 0.95,
        horizon: int = 10,
        bits: int = 4,
        action_bits: int = 2,
        noise: float = 0.1,
    ) -> None:
        noise = within("noise", noise, "[0, 1]")
        cell = 2.0 ** (1 - whole("bits", bits, 1, 8))
        grid = Grid(2, bits, cell, signed=True)
        states = grid.points()
        moves = Grid(2, whole("action_bits", action_bits, 1, 4), signed=True).points()
        slips = states.new_tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
        successors = grid.index(states[:, None, None] + cell * (moves[:, None] + slips))
        rewards = 1 - states.norm(dim=1, keepdim=True) / math.sqrt(2)
        super().__init__(
            states.new_tensor([1 - noise] + [noise / 4] * 4).expand(successors.shape),
            rewards.expand(successors.shape[:2]),
            states.new_full((len(states),), 1 / len(states)),
            gamma,
            horizon,
            states=states,
            actions=moves,
            successors=successors,
        )


class QubitControl(TabularMDP):
    """Prepare |0⟩ in closed loop, from a state drawn uniformly from the Bloch sphere.

    States are Bloch vectors on a grid of 2^bits polar angles and twice as many azimuths. Action
    (u, v) is a pulse that rotates about the axis (u, v, 0) by ‖(u, v)‖·π/8, with u and v whole
    numbers of `action_bits` bits. Each pulse is too long or too short by the fraction `noise`
    with chance 1/4 each. The result is shared between the four surrounding grid points by
    bilinear weights. The reward is the fidelity (1 + z)/2 of the present state.

    Args:
        gamma: the discount.
        horizon: the pulses of an episode.
        bits: there are 2·4^bits states.
        action_bits: there are 4^action_bits pulses.
        noise: the share by which a faulty pulse is too long or too short.
        amplitudes: show each state as its two complex amplitudes (cos θ/2, e^(iφ) sin θ/2).
    """

    def __init__(
        self,
        gamma: float = 0.95,
        horizon: int = 8,
        bits: int = 3,
        action_bits: int = 2,
        noise: float = 0.2,
        amplitudes: bool = False,
    ) -> None:
        noise, rings = within("noise", noise, "[0, 1]"), 2 ** whole("bits", bits, 1, 6)
        cell, numbers = math.pi / rings, torch.arange(2 * rings**2)
        polar = (numbers // (2 * rings) + 0.5).double() * cell
        azimuth = (numbers % (2 * rings)).double() * cell
        states = torch.stack(
            [polar.sin() * azimuth.cos(), polar.sin() * azimuth.sin(), polar.cos()], 1
        )
        pulses = Grid(2, whole("action_bits", action_bits, 1, 3), signed=True).points()
        u, v = (pulses[:, None] * states.new_tensor([1 - noise, 1, 1 + noise])[:, None]).unbind(-1)
        zero = torch.zeros_like(u)
        cross = torch.stack([zero, zero, v, zero, zero, -u, -v, u, zero], -1).unflatten(-1, (3, 3))
        turns = torch.linalg.matrix_exp(cross * math.pi / 8)
        x, y, z = torch.einsum("anij,sj->isan", turns, states)
        ring = (z.clamp(-1, 1).acos() / cell - 0.5).clamp(0, rings - 1)
        spoke = torch.atan2(y, x) / cell
        lengths = states.new_tensor([0.25, 0.5, 0.25])
        chances, successors = [], []
        for down in (0, 1):
            for right in (0, 1):
                row, column = ring.floor() + down, spoke.floor() + right
                chances.append(lengths * (1 - (ring - row).abs()) * (1 - (spoke - column).abs()))
                successors.append(row.clamp(max=rings - 1) * 2 * rings + column % (2 * rings))
        ket = torch.stack([(polar / 2).cos() + 0j, torch.polar((polar / 2).sin(), azimuth)], 1)
        super().__init__(
            torch.cat(chances, -1),
            ((1 + states[:, 2:]) / 2).expand(-1, len(pulses)),
            polar.sin() / polar.sin().sum(),
            gamma,
            horizon,
            states=ket if amplitudes else states,
            actions=pulses,
            successors=torch.cat(successors, -1),
        )


class Lock(TabularMDP):
    """A combination lock: the task of a rare reward.

    State i is "the first i actions were right". One action in each state is right, and any other
    ends the episode. The last right action pays 1, so a uniform policy earns actions^−length.

    Args:
        gamma: the discount. At 1 the value is the chance of opening the lock.
        horizon: by default `length`, which no episode can outlast.
        length: the number of right actions in a row that open it.
        actions: the actions to choose from in each state.
        seed: picks the key, which is the same on every machine.

    Attributes:
        key: the right action in each state, [length].

    >>> lock = Lock(length=3)
    >>> lock.value(torch.full((3, 2), 0.5)).item(), lock.optimal_value()
    (0.125, 1.0)
    """

    def __init__(
        self,
        gamma: float = 1.0,
        horizon: int | None = None,
        length: int = 10,
        actions: int = 2,
        seed: int = 0,
    ) -> None:
        length, actions = whole("length", length, 1, limits.HORIZON), whole("actions", actions, 2)
        check_size(length, length * actions)
        horizon = length if horizon is None else whole("horizon", horizon)
        if horizon < length:
            raise InputError(
                f"a lock of length {length} cannot be opened in {horizon} steps; leave horizon out"
            )
        stream = hashlib.shake_256(f"key {whole('seed', seed, 0)}".encode()).digest(8 * length)
        self.key = torch.tensor(
            [int.from_bytes(stream[8 * i : 8 * i + 8], "little") % actions for i in range(length)]
        )
        right = self.key[:, None] == torch.arange(actions)
        following = torch.arange(1, length + 1)[:, None]
        super().__init__(
            torch.ones(length, actions, 1),
            right & (following == length),
            torch.arange(length) == 0,
            gamma,
            horizon,
            successors=torch.where(right & (following < length), following, -1)[..., None],
        )


class Faint(TabularMDP):
    """Two arms that pay 1 with chance 0.5 and 0.5 + `gap`: the task of a faint signal.

    Telling them apart takes about 1/gap² samples, or about 1/gap quantum queries.

    Args:
        gamma: the discount.
        horizon: the pulls of an episode.
        gap: by how much the second arm's chance exceeds the first's.

    >>> Faint(gap=0.25).rewards.tolist()
    [[0.5, 0.75]]
    """

    def __init__(self, gamma: float = 1.0, horizon: int = 1, gap: float = 1e-3) -> None:
        gap = within("gap", gap, "(0, 0.5]")
        super().__init__(
            [[[0.5, 0.5], [0.5 - gap, 0.5 + gap]]],
            [[[0, 1], [0, 1]]],
            [1],
            gamma,
            horizon,
            successors=[[[0, 0], [0, 0]]],
        )
