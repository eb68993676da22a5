"""A quantum-accessible MDP, and the oracles that the paper builds from it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs._core.errors import InputError, whole
from qrkhs.circuits.circuit import Circuit, Wire, qubits_for
from qrkhs.circuits.preparation import chance_angle, padded, prepare_distribution, write_integers
from qrkhs.circuits.simulator import check_width


@dataclass(frozen=True)
class MDPCircuits:
    """The three oracles of an environment. Registers beyond those named here are workspace.

    Args:
        initial: prepares "state".
        transition: prepares "next", given "state" and "action".
        reward: writes a code into "reward", given "state" and "action".
        reward_values: the reward that each code stands for, [2^reward qubits].
    """

    initial: Circuit
    transition: Circuit
    reward: Circuit
    reward_values: Tensor

    def __post_init__(self) -> None:
        for name, needed in (
            ("initial", ["state"]),
            ("transition", ["state", "action", "next"]),
            ("reward", ["state", "action", "reward"]),
        ):
            circuit = getattr(self, name)
            if any(register not in circuit.registers for register in needed):
                raise InputError(f"the {name} circuit needs registers named {', '.join(needed)}")
        sizes = self.initial.then(self.transition, self.reward).registers
        if sizes["next"] != sizes["state"]:
            raise InputError('the registers "state" and "next" must have the same size')
        values = torch.as_tensor(self.reward_values, dtype=torch.float64)
        if values.shape != (2 ** sizes["reward"],):
            raise InputError(
                f"reward_values needs one number for each of {2 ** sizes['reward']} codes"
            )
        object.__setattr__(self, "reward_values", values)

    @classmethod
    def from_tables(cls, transitions: Tensor, rewards: Tensor, initial: Tensor) -> "MDPCircuits":
        """The oracles of a finite MDP. The bit string b stands for action b mod A.

        Args:
            transitions: P(s′ | s, a), [S, A, S].
            rewards: r(s, a), [S, A].
            initial: the distribution of the first state, [S].
        """
        states, actions = rewards.shape
        sizes = {"state": qubits_for(states), "action": qubits_for(actions)}
        rows = torch.arange(2 ** sizes["state"])[:, None] % states
        columns = torch.arange(2 ** sizes["action"]) % actions
        transition = prepare_distribution(transitions[rows, columns], "next")
        transition = transition.multiplexed("action", sizes["action"])
        values, codes = rewards[rows, columns].flatten().unique(return_inverse=True)
        reward = Circuit(**sizes, reward=qubits_for(len(values)))
        return cls(
            prepare_distribution(initial, "state"),
            transition.multiplexed("state", sizes["state"]),
            write_integers(reward, "reward", codes, reward["state"] + reward["action"]),
            torch.cat([values, values[-1].expand(2 ** reward.registers["reward"] - len(values))]),
        )

    def trajectory(self, policy: Circuit, horizon: int, rewards: bool = False) -> Circuit:
        """U_P, the superposition of all trajectories, on "state0", "action0", "state1", …

        Args:
            policy: the policy oracle Π, which prepares "action" given "state". A register "theta"
                that it only reads is shared by all steps.
            horizon: T, the number of steps.
            rewards: also write each step's reward code, into "reward0", "reward1", …
        """
        circuit, policy = _at_step(self.initial, 0, "initial"), self._widened(policy)
        for step in range(whole("horizon", horizon)):
            circuit = circuit.then(_at_step(policy, step, "policy"))
            if rewards:
                circuit = circuit.then(_at_step(self.reward, step, "reward"))
            if step + 1 < horizon:
                circuit = circuit.then(_at_step(self.transition, step, "transition"))
        return circuit

    def _widened(self, policy: Circuit) -> Circuit:
        """The state for an ended episode may take one more qubit, which the policy can ignore."""
        narrow = policy.registers.get("state") == self.initial.registers["state"] - 1
        return policy._widened("state") if narrow else policy

    def returns(self, gamma: float, horizon: int) -> Tensor:
        """Σ_t γ^t r_t for each joint value of "reward0", "reward1", …, [2^(T·reward qubits)].

        Args:
            gamma: the discount γ.
            horizon: T, the number of steps.
        """
        check_width(horizon * self.reward.registers["reward"])
        total = self.reward_values.new_zeros(1)
        for step in range(horizon):
            total = (total[:, None] + gamma**step * self.reward_values).flatten()
        return total

    def return_oracle(self, policy: Circuit, gamma: float, horizon: int) -> tuple[Circuit, Tensor]:
        """U_R U_P, which writes a code for the trajectory's return into the register "return".

        Args:
            policy: the policy oracle Π, which prepares "action" given "state".
            gamma: the discount γ.
            horizon: T, the number of steps.

        Returns:
            The circuit, and the return that each code stands for, [2^return qubits].
        """
        values, codes = self.returns(gamma, horizon).unique(return_inverse=True)
        circuit = self.trajectory(policy, horizon, rewards=True)
        circuit = circuit.then(Circuit(**{"return": qubits_for(len(values))}))
        wires = _reward_wires(circuit, horizon)
        return write_integers(circuit, "return", codes, wires), padded(values)

    def probability_oracle(
        self, policy: Circuit, gamma: float, horizon: int
    ) -> tuple[Circuit, float, float]:
        """O_PV, whose register "flag" reads 1 with chance (V − low) / (high − low).

        Args:
            policy: the policy oracle Π, which prepares "action" given "state".
            gamma: the discount γ.
            horizon: T, the number of steps.

        Returns:
            The circuit, and the least and the greatest return, low and high.
        """
        returns = self.returns(gamma, horizon)
        low, high = returns.min().item(), returns.max().item()
        circuit = self.trajectory(policy, horizon, rewards=True).then(Circuit(flag=1))
        angles = chance_angle((returns - low) / (high - low or 1))
        return circuit.ry(("flag", 0), angles, _reward_wires(circuit, horizon)), low, high

    def occupancy_oracle(
        self,
        policy: Circuit,
        gamma: float,
        horizon: int,
        gradient: Tensor | None = None,
        *,
        actions: bool = True,
        geometric: bool = False,
    ) -> Circuit:
        """U_X, which copies one step of a trajectory into "state" and "action".

        Qubit t of "discount" reads 1 to go on past step t. The step is t with chance γ^t / Σγ^t.

        Args:
            policy: the policy oracle Π, which prepares "action" given "state".
            gamma: the discount γ.
            horizon: T, the number of steps.
            gradient: non-negative integer codes of X, [S, A, d] or [S, d] without `actions`.
                Coordinate i is written into the register "gradient{i}".
            actions: false gives the state occupancy oracle.
            geometric: the paper's form. It goes on with chance γ at every step, and so leaves
                the registers at zero with chance γ^T.
        """
        copied = ("state", "action") if actions else ("state",)
        circuit = stop_at_random(
            self.trajectory(policy, horizon), gamma, horizon, copied, geometric
        )
        if gradient is None:
            return circuit
        if gradient.is_floating_point() or gradient.dim() != len(copied) + 1 or gradient.min() < 0:
            shape = "[S, A, d]" if actions else "[S, d]"
            raise InputError(f"gradient must hold non-negative integer codes with shape {shape}")
        for axis, name in enumerate(copied):
            values = torch.arange(2 ** circuit.registers[name], device=gradient.device)
            gradient = gradient.index_select(axis, values % gradient.shape[axis])
        controls = [wire for name in copied for wire in circuit[name]]
        for i, codes in enumerate(gradient.unbind(-1)):
            circuit = circuit.then(Circuit(**{f"gradient{i}": qubits_for(int(codes.max()) + 1)}))
            circuit = write_integers(circuit, f"gradient{i}", codes.flatten(), controls)
        return circuit


def stop_at_random(
    circuit: Circuit, gamma: float, horizon: int, copied: tuple[str, ...], geometric: bool
) -> Circuit:
    """A trajectory's `circuit`, and then U_γ: the `copied` registers take one of T steps."""
    sizes = {name: circuit.registers[f"{name}0"] for name in copied}
    circuit = circuit.then(Circuit(discount=horizon, **sizes))
    discount = circuit["discount"]
    for step in range(horizon):
        remaining = math.fsum(gamma**k for k in range(horizon - step))
        go_on = torch.tensor(gamma if geometric else 1 - 1 / remaining, dtype=torch.float64)
        circuit = circuit.ry(discount[step], chance_angle(go_on))
        stops = dict.fromkeys(discount[:step], 1) | {discount[step]: 0}
        for name in copied:
            for source, copy in zip(circuit[f"{name}{step}"], circuit[name], strict=True):
                circuit = circuit.x(copy, when=stops | {source: 1})
    return circuit


def state_control_circuits(bits: int) -> MDPCircuits:
    """The paper's example, gate by gate. With two bits and three steps it takes 15 qubits."""
    initial = Circuit(state=bits)
    transition = Circuit(state=bits, action=bits, next=bits)
    for bit in range(bits):
        initial = initial.h(("state", bit))
        transition = transition.x(("next", bit), when={("state", bit): 1})
        transition = transition.ry(("next", bit), math.pi / 2, when={("action", bit): 1})
    reward = Circuit(state=bits, action=bits, reward=1)
    reward = reward.ry(("reward", 0), math.pi, when=dict.fromkeys(reward["state"], 0))
    return MDPCircuits(initial, transition, reward, torch.tensor([0.0, 1.0]))


def _at_step(circuit: Circuit, step: int, owner: str) -> Circuit:
    """The circuit on the registers of one time step, with workspace of its own."""
    names = {name: f"{owner}{step}_{name}" for name in circuit.registers}
    if not any(wire[0] == "theta" for gate in circuit.gates for wire in gate.targets):
        names.pop("theta", None)  # the parameters, which all steps read
    names |= {name: f"{name}{step}" for name in ("state", "action", "reward")}
    return circuit.renamed(**names | {"next": f"state{step + 1}"})


def _reward_wires(circuit: Circuit, horizon: int) -> list[Wire]:
    return [wire for step in range(horizon) for wire in circuit[f"reward{step}"]]
