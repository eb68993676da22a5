"""The policy oracle Π with its parameters in a quantum register, as numerical gradients need."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs._core.sampling import seeded, uniform
from qrkhs.circuits import Circuit, prepare_distribution
from qrkhs.circuits.circuit import from_gates, qubits_for
from qrkhs.modules.overrides import closed_form
from qrkhs.modules.policies.base import Policy, call_at, probabilities_at

_MAX_BITS = 32  # the largest number of qubits for one parameter
_MAX_ENTRIES = 2**22  # limits the total size of the policy's tables over all grid points
_TEST_POINTS = 4  # the number of random grid points at which the angles are tested for linearity
_LINEAR_TOLERANCE = 1e-10  # the allowed deviation from linearity, in radians


def controlled_circuit(
    policy: Policy, bits: int, step: float, parameters: Sequence[int] | None = None
) -> tuple[Circuit, Tensor]:
    """Return Π for a grid of parameters around the current ones, controlled on register "theta".

        Π |θ⟩|s⟩|0⟩ = |θ⟩|s⟩ Σ_a √π_θ(a|s) |a⟩

    If the gate angles are linear in the parameters, as in a Raw-PQC, each qubit of the register
    adds one controlled rotation to each gate that depends on its parameter. Otherwise there is a
    separate state preparation for each value of the register, which must then be small.

    Args:
        policy: a policy on a finite MDP.
        bits: k, the number of qubits for each parameter. The register holds the parameters in
            order.
        step: the spacing of the grid. The code c represents θ + (c − 2^(k−1))·step.
        parameters: the indices, in the flat parameter vector [d], of the n parameters that the
            register holds; by default all of them. The others keep their current values.

    Returns:
        The circuit, and the value of each of the n parameters for each code, [n, 2^k].

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 2.1.
    """
    bits, step = whole("bits", bits, 1, _MAX_BITS), within("step", step, "(0, inf)")
    point = autodiff.flatten(policy.trainable()).detach().double()
    asked = range(len(point)) if parameters is None else parameters
    indices = [whole("a parameter's index", int(i), 0, len(point) - 1) for i in asked]
    if not indices or len(set(indices)) < len(indices):
        raise InputError("parameters must name at least one index, and none twice")
    size = len(indices) * 2**bits
    limits.check_size("values of the register", size, limits.ENTRIES, "lower bits")
    grid = point[indices, None] + step * (torch.arange(2**bits).to(point) - 2 ** (bits - 1))
    corner = point.clone()
    corner[indices] = grid[:, 0]
    with closed_form(policy):
        circuit = _by_added_rotations(policy, corner, indices, bits, step)
        return circuit or _by_multiplexing(policy, point, indices, grid), grid


def _by_added_rotations(
    policy: Policy, corner: Tensor, indices: list[int], bits: int, step: float
) -> Circuit | None:
    """Return Π at the grid's lowest `corner`, plus rotations controlled by each register qubit.

    Returns None if the gate angles are not linear in the parameters.
    """
    with torch.enable_grad():
        start = corner.clone().requires_grad_()
        base = call_at(policy, "circuit", start)
        slopes = autodiff.jacobian(
            _angles(base), [start], lambda part: _angles(call_at(policy, "circuit", start))[part]
        )[:, indices]
    angles = _angles(base).detach()
    fractions = uniform((_TEST_POINTS, len(indices)), seeded("check"), corner.device)
    test_codes = (fractions * 2**bits).floor()
    for codes in (*test_codes, torch.full_like(test_codes[0], 2**bits - 1)):
        moved = corner.clone()
        moved[indices] += step * codes
        with torch.no_grad():
            actual = _angles(call_at(policy, "circuit", moved))
        predicted = angles + slopes @ (step * codes)
        if actual.shape != angles.shape or not actual.allclose(predicted, 0, _LINEAR_TOLERANCE):
            return None
    gates, sizes = [], [gate.table.numel() for gate in base.gates]
    for gate, gate_slopes in zip(base.gates, slopes.split(sizes), strict=True):
        gates.append(replace(gate, table=gate.table.detach()))
        for i in gate_slopes.any(0).nonzero()[:, 0].tolist():
            for bit in range(bits):
                table = (gate_slopes[:, i] * step * 2 ** (bits - 1 - bit)).view_as(gate.table)
                when = ((("theta", i * bits + bit), 1), *gate.when)
                gates.append(replace(gate, table=table, when=when))
    return Circuit(theta=len(indices) * bits).then(from_gates(base.registers, gates))


@torch.no_grad()
def _by_multiplexing(policy: Policy, point: Tensor, indices: list[int], grid: Tensor) -> Circuit:
    """Return Π as one state preparation for each grid point and state."""
    table, count = policy.probabilities(), grid.shape[1] ** len(indices)
    limits.check_size(
        "entries of the policy's tables on the grid",
        min(count * table.numel(), 10**18),
        _MAX_ENTRIES,
        "its angles are not linear in its parameters, so hold fewer of them or lower bits",
    )
    points = point.repeat(count, 1)
    points[:, indices] = torch.cartesian_prod(*grid).view(count, -1)
    circuit = prepare_distribution(probabilities_at(policy, points), "action")
    circuit = circuit.multiplexed("state", qubits_for(len(table)))
    return circuit.multiplexed("theta", qubits_for(count))


def _angles(circuit: Circuit) -> Tensor:
    """Return the angles of all gates as one flat vector."""
    return autodiff.flatten([gate.table for gate in circuit.gates])
