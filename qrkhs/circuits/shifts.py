"""The parameter-shift rule for a policy oracle Π.

As a function f of one gate's angle, the policy's table π(a|s) is a short Fourier series. So its
derivative is exactly a weighted sum of the tables at shifted angles. For most gates,

    f′(0) = ½ [f(π/2) − f(−π/2)].

A controlled R_Y whose branches interfere also has a term of half the frequency, and needs

    f′(0) = a [f(π/2) − f(−π/2)] − b [f(3π/2) − f(−3π/2)],    a, b = (√2 ± 1) / √32.

A multiplexed gate has one angle for each value of its controls, and each is shifted on its own.

References:
    Schuld, Bergholm, Gogolin, Izaac and Killoran, arXiv:1811.11184, for the two-term rule.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qrkhs._core import autodiff, limits
from qrkhs.circuits.circuit import Circuit, Gate, from_gates
from qrkhs.circuits.simulator import exact_probabilities

_SHIFTS = (math.pi / 2, -math.pi / 2, 3 * math.pi / 2, -3 * math.pi / 2)
_INNER, _OUTER = (2**0.5 + 1) / 32**0.5, (2**0.5 - 1) / 32**0.5  # the four-term rule's a and b
_SAME = 1e-13  # two tables of probabilities that are this close count as equal


@dataclass(frozen=True)
class ShiftRule:
    """The rule ∂π/∂θ_i = Σ_k weights[k, i] π_k, where π_k is the policy with one angle shifted.

    To save memory, the K tables π_k are not stored. Each equals one of the G `shifted` tables in
    some states, and the unshifted policy in all others.

    Attributes:
        table: the unshifted policy π, [S, A].
        shifted: the policy with one gate shifted in all states at once, [G, S, A].
        sources: the index into `shifted` of each π_k, [K].
        rows: a mask of the states in which π_k equals that shifted table, [K, S].
        weights: the rule's coefficient times the angle's derivative in θ_i, [K, d].
    """

    table: Tensor
    shifted: Tensor
    sources: Tensor
    rows: Tensor
    weights: Tensor

    def changes(self, chosen: Tensor) -> Tensor:
        """Return π_k − π for each k in `chosen` [n], as [n, S, A]."""
        return (self.shifted[self.sources[chosen]] - self.table) * self.rows[chosen, :, None]

    def slope_along(self, direction: Tensor) -> Tensor:
        """Return the derivative [S, A] of the policy along a `direction` [d] of the parameters."""
        scales = self.table.new_zeros(self.shifted.shape[:2])
        scales.index_add_(0, self.sources, self.rows * (self.weights @ direction)[:, None])
        return (scales[..., None] * (self.shifted - self.table)).sum(0)


def shift_rule(
    policy: Circuit, parameters: Sequence[Tensor], states: int, actions: int
) -> ShiftRule:
    """Derive the shift rule of a policy oracle, by simulating it with each angle shifted.

    Angles of one gate that differ only in the state that controls them affect different rows of the
    table. So they form one *group*, which is shifted in a single simulation.

    Args:
        policy: the circuit Π, whose angles are differentiable in the parameters.
        parameters: the tensors that make up θ.
        states: the number of states S.
        actions: the number of actions A. The register value b means action b mod A.
    """
    trainable = [index for index, gate in enumerate(policy.gates) if gate.table.requires_grad]
    empty = parameters[0].new_zeros(0, dtype=torch.float64)
    angles = torch.cat([empty, *(policy.gates[index].table.flatten() for index in trainable)])
    slopes = autodiff.jacobian(angles, parameters).double()
    all_states = torch.arange(states, device=slopes.device)
    groups: list[tuple[int, Tensor]] = []  # a gate's index, and a mask of its entries
    members, rows = [all_states[:0]], [all_states.new_zeros(0, states, dtype=torch.bool)]
    start = 0
    used = slopes.ne(0).any(1)
    for index in trainable:
        gate = policy.gates[index]
        acts, others = _where_entries_act(gate, policy.registers["state"], all_states)
        entries = slice(start, start + len(acts))
        used[entries] &= acts.any(1)
        here = used[entries]
        values, member = others[here].unique(return_inverse=True)
        members.append(len(groups) + member)
        rows.append(acts[here])
        groups += [(index, others == value) for value in values]
        start += len(acts)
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
    # The rule has one term for each used angle and each shift whose coefficient is not zero.
    angle, shift = coefficients[group].nonzero(as_tuple=True)
    weights = coefficients[group[angle], shift, None] * slopes[used][angle]
    sources = group[angle] * len(_SHIFTS) + shift
    return ShiftRule(table, shifted, sources, torch.cat(rows)[angle], weights)


def _where_entries_act(gate: Gate, width: int, states: Tensor) -> tuple[Tensor, Tensor]:
    """Find the control values under which each of the E entries of a gate's table acts.

    Returns:
        A mask [E, S] of the `states` in which each entry acts, given a state register of `width`
        qubits, and the value [E] of the entry's other controls.
    """
    entries = torch.arange(gate.table.shape[-1], device=states.device)
    bits = {wire: entries >> bit & 1 for bit, wire in enumerate(reversed(gate.controls))}
    bits |= {wire: torch.full_like(entries, bit) for wire, bit in gate.when}
    acts = states.new_ones(len(entries), len(states), dtype=torch.bool)
    others = torch.zeros_like(entries)
    for (register, index), bit in bits.items():
        if register == "state":
            acts &= bit[:, None] == ((states >> (width - 1 - index)) & 1)
        else:
            others = 2 * others + bit
    return acts, others


def _with_shifts(policy: Circuit, groups: list[tuple[int, Tensor]]) -> Circuit:
    """Build a batch of circuits: first the unshifted one, and then four shifts of each group."""
    gates = list(policy.gates)
    for index in {index for index, _ in groups}:
        table = gates[index].table.flatten().repeat(1 + len(_SHIFTS) * len(groups), 1)
        gates[index] = replace(gates[index], table=table)
    for number, (index, entries) in enumerate(groups):
        table = gates[index].table[1:].view(len(groups), len(_SHIFTS), -1)
        table[number] += table.new_tensor(_SHIFTS)[:, None] * entries
    return from_gates(policy.registers, gates)


def _tables(policy: Circuit, states: int, actions: int) -> Tensor:
    """Return π(a|s), [..., S, A], by running Π on a uniform superposition of states."""
    uniform = Circuit(state=policy.registers["state"])
    for wire in uniform.wires:
        uniform = uniform.h(wire)
    joint = exact_probabilities(uniform.then(policy), "state", "action")[..., :states, :]
    joint = torch.nn.functional.pad(joint, (0, -joint.shape[-1] % actions))
    return joint.unflatten(-1, (-1, actions)).sum(-2) * 2**uniform.qubits


def _coefficients(shifted: Tensor) -> Tensor:
    """Return the weights [G, 4] of the four shifted tables of each group, [G, 4, S, A].

    If f has the period 2π, the outer shifts repeat the inner ones, and the two-term rule is used.
    """
    two_suffice = (shifted[:, :2] - shifted[:, [3, 2]]).abs().amax((1, 2, 3)) < _SAME
    two, four = shifted.new_tensor([[0.5, -0.5, 0, 0], [_INNER, -_INNER, -_OUTER, _OUTER]])
    return torch.where(two_suffice[:, None], two, four)
