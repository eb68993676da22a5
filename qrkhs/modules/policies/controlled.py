"""The policy oracle with its parameters in a register: Π |θ⟩|s⟩|0⟩ = |θ⟩|s⟩ Σ_a √π_θ(a|s) |a⟩."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs._core.sampling import seeded, uniform
from qrkhs.circuits import Circuit, prepare_distribution
from qrkhs.circuits.circuit import _made, qubits_for
from qrkhs.modules.policies.base import Policy, call_at, closed_form, probabilities_at

_MOST_BITS = 32
_MOST_ENTRIES = 2**22  # of the tables of all points of the grid together
_TRIED = 4  # random points of the grid at which the angles must be where a line puts them
_LINEAR = 1e-10


def controlled_circuit(
    policy: Policy, bits: int, step: float, parameters: Sequence[int] | None = None
) -> tuple[Circuit, Tensor]:
    """Π on a grid of parameters around the present ones, controlled by the register "theta".

    Where the gates' angles are linear in the parameters, as in a Raw-PQC, each qubit of the
    register adds one controlled rotation to each gate that its parameter enters. Otherwise the
    state preparation is multiplexed on the whole register, which must then be small.

    Args:
        policy: a policy on a finite MDP.
        bits: k, the qubits of each parameter. The first parameter's come first.
        step: the grid's spacing. Code c stands for θ + (c − 2^(k−1))·step.
        parameters: the places in the flat vector [d] of those n that the register holds; by
            default all. The others keep their values.

    Returns:
        The circuit, and the value of each of those parameters at each code, [n, 2^k].
    """
    bits, step = whole("bits", bits, 1, _MOST_BITS), within("step", step, "(0, inf)")
    point = autodiff.flatten(policy.trainable()).detach().double()
    asked = range(len(point)) if parameters is None else parameters
    held = [whole("a parameter's place", int(i), 0, len(point) - 1) for i in asked]
    if not held or len(set(held)) < len(held):
        raise InputError("parameters must name at least one place, and none twice")
    limits.check_size("values of the register", len(held) * 2**bits, limits.ENTRIES, "lower bits")
    grid = point[held, None] + step * (torch.arange(2**bits).to(point) - 2 ** (bits - 1))
    corner = point.clone()
    corner[held] = grid[:, 0]
    with closed_form(policy):
        circuit = _by_added_rotations(policy, corner, held, bits, step)
        return circuit or _by_multiplexing(policy, point, held, grid), grid


def _by_added_rotations(
    policy: Policy, corner: Tensor, held: list[int], bits: int, step: float
) -> Circuit | None:
    """The circuit at the grid's lowest `corner` plus each qubit's share; None if not linear."""
    with torch.enable_grad():
        start = corner.clone().requires_grad_()
        base = call_at(policy, "circuit", start)
        slopes = autodiff.jacobian(_angles(base), [start])[:, held]
    angles = _angles(base).detach()
    tried = (uniform((_TRIED, len(held)), seeded("check"), corner.device) * 2**bits).floor()
    for codes in (*tried, torch.full_like(tried[0], 2**bits - 1)):
        moved = corner.clone()
        moved[held] += step * codes
        with torch.no_grad():
            found = _angles(call_at(policy, "circuit", moved))
        if found.shape != angles.shape or not found.allclose(
            angles + slopes @ (step * codes), 0, _LINEAR
        ):
            return None
    gates = []
    for gate, own in zip(
        base.gates, slopes.split([g.table.numel() for g in base.gates]), strict=True
    ):
        gates.append(replace(gate, table=gate.table.detach()))
        for i in own.any(0).nonzero()[:, 0].tolist():
            for bit in range(bits):
                table = (own[:, i] * step * 2 ** (bits - 1 - bit)).view_as(gate.table)
                when = ((("theta", i * bits + bit), 1), *gate.when)
                gates.append(replace(gate, table=table, when=when))
    return Circuit(theta=len(held) * bits).then(_made(base.registers, gates))


@torch.no_grad()
def _by_multiplexing(policy: Policy, point: Tensor, held: list[int], grid: Tensor) -> Circuit:
    table, count = policy.probabilities(), grid.shape[1] ** len(held)
    limits.check_size(
        "entries of the policy's tables on the grid",
        min(count * table.numel(), 10**18),
        _MOST_ENTRIES,
        "its angles are not linear in its parameters, so hold fewer of them or lower bits",
    )
    points = point.repeat(count, 1)
    points[:, held] = torch.cartesian_prod(*grid).view(count, -1)
    circuit = prepare_distribution(probabilities_at(policy, points), "action")
    return circuit.multiplexed("state", qubits_for(len(table))).multiplexed(
        "theta", qubits_for(count)
    )


def _angles(circuit: Circuit) -> Tensor:
    return autodiff.flatten([gate.table for gate in circuit.gates])
