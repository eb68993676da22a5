"""The parameter-shift rule for a policy oracle Π.

A *use* of the parameters is one angle of one gate, for one value of its controls. The policy's
table is a short Fourier series in that angle, so its slope is exactly a weighted sum of the tables
that Π gives with the angle shifted (Schuld et al., arXiv:1811.11184).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qrkhs._core import autodiff, limits
from qrkhs.circuits.circuit import Circuit, Gate, _made
from qrkhs.circuits.simulator import exact_probabilities

# A controlled R_Y also has half the frequency, which takes the two outer shifts. Where its branches
# do not interfere they repeat the inner ones, and the rule is the usual ½[f(+π/2) − f(−π/2)].
_SHIFTS = (math.pi / 2, -math.pi / 2, 3 * math.pi / 2, -3 * math.pi / 2)
_INNER, _OUTER = (2**0.5 + 1) / 32**0.5, (2**0.5 - 1) / 32**0.5
_SAME = 1e-13  # two tables of chances this close are equal


@dataclass(frozen=True)
class ShiftRule:
    """∂π/∂θ_i = Σ_k weights[k, i] π_k, where π_k is Π with one angle shifted.

    Attributes:
        table: π, the policy without a shift, [S, A].
        shifted: tables [G, S, A], each with one gate shifted in all states at once.
        sources: which of those π_k comes from, [K].
        rows: the states in which π_k is that table, and not π; [K, S].
        weights: the rule's coefficient times the slope of the angle in θ_i, [K, d].
    """

    table: Tensor
    shifted: Tensor
    sources: Tensor
    rows: Tensor
    weights: Tensor

    def changes(self, chosen: Tensor) -> Tensor:
        """π_k − π for each k in `chosen` [n], as [n, S, A]."""
        return (self.shifted[self.sources[chosen]] - self.table) * self.rows[chosen, :, None]

    def slope_along(self, direction: Tensor) -> Tensor:
        """The derivative [S, A] of the table along a `direction` [d] of the parameters."""
        scales = self.table.new_zeros(self.shifted.shape[:2])
        scales.index_add_(0, self.sources, self.rows * (self.weights @ direction)[:, None])
        return (scales[..., None] * (self.shifted - self.table)).sum(0)


def shift_rule(
    policy: Circuit, parameters: Sequence[Tensor], states: int, actions: int
) -> ShiftRule:
    """The rule for a circuit Π, `policy`, whose angles are differentiable in the `parameters`.

    It has that many `states` and `actions`, and bit string b stands for action b mod A.
    """
    live = [place for place, gate in enumerate(policy.gates) if gate.table.requires_grad]
    start = parameters[0].new_zeros(0, dtype=torch.float64)
    angles = torch.cat([start, *(policy.gates[place].table.flatten() for place in live)])
    slopes = autodiff.jacobian(angles, parameters).double()
    numbers = torch.arange(states, device=slopes.device)
    groups: list[tuple[int, Tensor]] = []  # a gate, and its entries that are shifted together
    members, rows = [numbers[:0]], [numbers.new_zeros(0, states, dtype=torch.bool)]
    done = 0
    used = slopes.ne(0).any(1)
    for place in live:
        gate = policy.gates[place]
        acts, others = _reach(gate, policy.registers["state"], numbers)
        here = used[done : done + len(acts)] & acts.any(1)
        used[done : done + len(acts)] = here
        kinds, kind = others[here].unique(return_inverse=True)
        members.append(len(groups) + kind)
        rows.append(acts[here])
        groups += [(place, others == value) for value in kinds]
        done += len(acts)
    limits.check_size(
        "entries of the shifted circuits",
        len(_SHIFTS) * len(groups) * max(len(angles), states * actions),
        limits.ENTRIES,
        "use a smaller policy, or central-difference",
    )
    with torch.no_grad():
        tables = _tables(_with_shifts(policy, groups), states, actions).reshape(-1, states, actions)
    table, shifted = tables[0], tables[1:]
    coefficients = _coefficients(shifted.unflatten(0, (len(groups), len(_SHIFTS))))
    group = torch.cat(members)
    use, shift = coefficients[group].nonzero(as_tuple=True)
    weights = coefficients[group[use], shift, None] * slopes[used][use]
    return ShiftRule(
        table, shifted, group[use] * len(_SHIFTS) + shift, torch.cat(rows)[use], weights
    )


def _reach(gate: Gate, width: int, states: Tensor) -> tuple[Tensor, Tensor]:
    """The states in which each entry of a gate acts, [E, S], and its other controls' value, [E]."""
    entries = torch.arange(gate.table.shape[-1], device=states.device)
    bits = {wire: entries >> place & 1 for place, wire in enumerate(reversed(gate.controls))}
    bits |= {wire: torch.full_like(entries, bit) for wire, bit in gate.when}
    acts = states.new_ones(len(entries), len(states), dtype=torch.bool)
    others = torch.zeros_like(entries)
    for (register, index), bit in bits.items():
        if register == "state":
            acts &= bit[:, None] == (states >> width - 1 - index & 1)
        else:
            others = 2 * others + bit
    return acts, others


def _with_shifts(policy: Circuit, groups: list[tuple[int, Tensor]]) -> Circuit:
    """A batch: the circuit as it is, and then with each shift of each group of entries."""
    gates = list(policy.gates)
    for place in {place for place, _ in groups}:
        table = gates[place].table.flatten().repeat(1 + len(_SHIFTS) * len(groups), 1)
        gates[place] = replace(gates[place], table=table)
    for number, (place, entries) in enumerate(groups):
        table = gates[place].table[1:].view(len(groups), len(_SHIFTS), -1)
        table[number] += table.new_tensor(_SHIFTS)[:, None] * entries
    return _made(policy.registers, gates)


def _tables(policy: Circuit, states: int, actions: int) -> Tensor:
    """π(a|s), [..., S, A], from running Π on all states at once."""
    every = Circuit(state=policy.registers["state"])
    for wire in every.wires:
        every = every.h(wire)
    joint = exact_probabilities(every.then(policy), "state", "action")[..., :states, :]
    joint = torch.nn.functional.pad(joint, (0, -joint.shape[-1] % actions))
    return joint.unflatten(-1, (-1, actions)).sum(-2) * 2**every.qubits


def _coefficients(shifted: Tensor) -> Tensor:
    """The weight [G, 4] of each of the tables [G, 4, S, A]; zero for one that is not needed."""
    usual = (shifted[:, :2] - shifted[:, [3, 2]]).abs().amax((1, 2, 3)) < _SAME
    two, four = shifted.new_tensor([[0.5, -0.5, 0, 0], [_INNER, -_INNER, -_OUTER, _OUTER]])
    return torch.where(usual[:, None], two, four)
