"""The paper's binary oracles for gradients: REINFORCE's, U_X, and CQRNAC's U_∇L.

Each plays a trajectory in superposition and then does "classical arithmetic" on what it holds.
Here that arithmetic is a table look-up, which is exact but has one gate for each entry and bit.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.fixed_point import FixedPoint
from qrkhs.circuits.circuit import Circuit, Wire, qubits_for
from qrkhs.circuits.mdp import MDPCircuits, stop_at_random
from qrkhs.circuits.preparation import padded, write_integers

_MOST_LOOKUP_ENTRIES = 2**22  # of all coordinates together
_SAME = 1e-12  # values closer than this share of the largest differ by rounding, and share a code


@dataclass(frozen=True)
class LookUp:
    """A `circuit` after which X is a function of some `registers`.

    Attributes:
        table: X, with one axis for the value of each register, and a last one of length d.
    """

    circuit: Circuit
    registers: tuple[str, ...]
    table: Tensor

    def written(self, scale: FixedPoint | None, bits: int | None) -> tuple[Circuit, list[Tensor]]:
        """The circuit that also writes coordinate i into the register "gradient{i}".

        Args:
            scale: the fixed-point registers, [d]. None gives each distinct value a code.
            bits: their size.

        Returns:
            The circuit, and for each coordinate the value that each code stands for.
        """
        circuit, table, values = self.circuit, self.table.flatten(0, -2), []
        controls = [wire for name in self.registers for wire in circuit[name]]
        if scale is None or bits is None:
            columns = [_distinct(column) for column in table.T]
        else:
            limits.check_size("values of a register", 2**bits, _MOST_LOOKUP_ENTRIES, "lower bits")
            held = scale.values(torch.arange(2**bits, device=table.device)[:, None])
            # Entries that no trajectory reaches may lie outside the declared range.
            codes = scale.codes(table).clamp(0, 2**bits - 1)
            columns = list(zip(held.T, codes.T, strict=True))
        for i, (meanings, column) in enumerate(columns):
            circuit = _with_register(circuit, f"gradient{i}", len(meanings), column, controls)
            values.append(padded(meanings))
        return circuit, values


def reinforce_lookup(
    mdp: MDPCircuits, policy: Circuit, gamma: float, horizon: int, scores: Tensor, baseline: float
) -> LookUp:
    """U_R U_P, after which X = (Σ_t scores[s_t, a_t]) (R − baseline), for `scores` [S, A, d]."""
    scores = _by_register(mdp, scores)
    _check_entries(scores.shape[:2].numel() ** horizon * scores.shape[2])
    circuit, returns = mdp.return_oracle(policy, gamma, horizon)
    _check_entries(scores.shape[:2].numel() ** horizon * scores.shape[2] * len(returns))
    total = scores
    for _ in range(horizon - 1):
        total = total[..., None, None, :] + scores
    names = [f"{name}{step}" for step in range(horizon) for name in ("state", "action")]
    return LookUp(circuit, (*names, "return"), total[..., None, :] * (returns - baseline)[:, None])


def occupancy_lookup(
    mdp: MDPCircuits, policy: Circuit, gamma: float, horizon: int, terms: Tensor, geometric: bool
) -> LookUp:
    """U_X before its O_X, after which X = terms[s, a], or terms[s] for `terms` [S, d]."""
    by_pair = terms.dim() == 3
    terms = _by_register(mdp, terms) if by_pair else _by_register(mdp, terms[:, None])[:, 0]
    _check_entries(terms.numel())
    circuit = mdp.occupancy_oracle(policy, gamma, horizon, actions=by_pair, geometric=geometric)
    return LookUp(circuit, ("state", "action")[: 1 + by_pair], terms)


def critic_lookup(
    mdp: MDPCircuits, policy: Circuit, gamma: float, scores: Tensor, predictions: Tensor, full: bool
) -> LookUp:
    """U_∇L before its product, after which X = (R_t − predictions[t, s, a]) scores[s, a].

    The step t is drawn as in U_X, and the register "return" takes the return from there on.

    Args:
        mdp: the environment's oracles.
        policy: Π.
        gamma: the discount γ.
        scores: [S, A, d].
        predictions: Q̂ at each of the T steps, [T, S, A].
        full: play 2T − 1 steps, so that each R_t has T rewards, as in the paper.
    """
    horizon, scores = len(predictions), _by_register(mdp, scores)
    length = 2 * horizon - 1 if full else horizon
    codes = len(mdp.reward_values)
    _check_entries(2**horizon * codes**length)
    circuit = mdp.trajectory(policy, length, rewards=True)
    circuit = stop_at_random(circuit, gamma, horizon, ("state", "action"), geometric=False)
    to_go = []
    for step in range(horizon):
        count = min(horizon, length - step)
        returns = mdp.returns(gamma, count).repeat_interleave(codes ** (length - step - count))
        to_go.append(returns.repeat(codes**step))
    # The step is the number of ones with which the register "discount" begins.
    readings = torch.arange(2**horizon, device=scores.device)
    steps = sum(readings >= 2**horizon - 2**left for left in range(1, horizon)) + 0 * readings
    returns, written = _distinct(torch.stack(to_go).to(scores)[steps].flatten())
    rewards = [wire for step in range(length) for wire in circuit[f"reward{step}"]]
    controls = [*circuit["discount"], *rewards]
    circuit = _with_register(circuit, "return", len(returns), written, controls)
    predictions = _by_register(mdp, predictions.permute(1, 2, 0)).permute(2, 0, 1)[steps]
    _check_entries(predictions.numel() * len(padded(returns)) * scores.shape[2])
    table = (padded(returns) - predictions[..., None])[..., None] * scores[:, :, None]
    return LookUp(circuit, ("discount", "state", "action", "return"), table)


def _by_register(mdp: MDPCircuits, table: Tensor) -> Tensor:
    """A `table` [S, A, n] for all values of the registers. It is 0 once an episode is over."""
    states, actions = (2 ** mdp.transition.registers[name] for name in ("state", "action"))
    table = table[:, torch.arange(actions, device=table.device) % table.shape[1]]
    return torch.nn.functional.pad(table, (0, 0, 0, 0, 0, states - len(table)))


def _distinct(values: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct entries of `values` [K] in order, and the place of each among them."""
    ordered, order = values.sort()
    new = ordered.diff(prepend=ordered[:1] - torch.inf) > _SAME * ordered.abs().max()
    return ordered[new], (new.cumsum(0) - 1)[order.argsort()]


def _with_register(
    circuit: Circuit, name: str, count: int, codes: Tensor, controls: list[Wire]
) -> Circuit:
    return write_integers(circuit.then(Circuit(**{name: qubits_for(count)})), name, codes, controls)


def _check_entries(entries: int) -> None:
    limits.check_size(
        "entries of the circuit's look-up table",
        min(entries, 10**18),
        _MOST_LOOKUP_ENTRIES,
        "shorten the horizon, or write fewer coordinates",
    )
