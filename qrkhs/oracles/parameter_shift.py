"""The returns of episodes in which one step's policy circuit has one angle shifted.

The value is linear in each step's policy. So ∇V is the sum, over the steps and over the terms of
the circuit's `ShiftRule`, of a weight times the value of such an episode.
"""

import functools

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import normal, numpy_stream, pick, seeded
from qrkhs.circuits import Circuit
from qrkhs.circuits.shifts import ShiftRule, shift_rule
from qrkhs.envs import TabularMDP
from qrkhs.envs.tabular import trajectories as paths
from qrkhs.modules import GIPPolicy, Policy
from qrkhs.modules.overrides import is_overridden
from qrkhs.modules.policies.base import closed_form

_MOST_QUBITS = 18  # a wider Π is too slow to simulate once for each shift
_NUMBERS_AT_ONCE = 2**22
_MOST_LAW_ENTRIES = 2**25  # beyond this, episodes are played and not drawn from their returns' law
# How far a rule may be from the policy: rounding, or a `forward` that simulates in complex64.
_TOLERANCES = 1e-10, 1e-4


class ShiftedReturns:
    """The circuits that the parameter-shift rule runs: each of K shifted policies at each step.

    Args:
        env: a finite MDP.
        policy: its `circuit()` is Π. Where that is too wide, or does not give the policy and its
            slope, the state preparation of the policy's table is shifted instead.

    Attributes:
        weights: [K, d]. ∇V is Σ_k Σ_t weights[k] × (the mean return of circuit (k, t)).
        steps: the steps that an episode can reach.
        env_steps: the environment steps really played so far.
    """

    def __init__(self, env: TabularMDP, policy: Policy) -> None:
        self._env, self._rule = env, _checked_rule(policy, env.n_states, env.n_actions)
        self.weights, self.steps, self.env_steps = self._rule.weights, paths.longest_episode(env), 0

    def sums(self, shots: Tensor, generator: Generator) -> Tensor:
        """The summed returns of `shots` [n, K, steps] episodes of each circuit, in that shape."""
        if self._visits is None:
            return self._played(shots, generator)
        returns, stream = paths.return_graph(self._env).values, numpy_stream(generator)
        assert returns is not None
        size = max(len(shots) * self.steps * len(returns), self._rule.table.numel())
        found = torch.zeros_like(shots)
        for part in self._numbers(shots.shape[1]).split(max(1, _NUMBERS_AT_ONCE // size)):
            counts, laws = shots[:, part].long().cpu().numpy(), self.laws(part).cpu().numpy()
            found[:, part] = torch.from_numpy(stream.multinomial(counts, laws)).to(shots) @ returns
        return found

    def laws(self, chosen: Tensor) -> Tensor:
        """The return's distribution for each k in `chosen` [n] and each step, [n, steps, R]."""
        assert self._visits is not None
        usual = self._rule.table.flatten() @ self._visits
        changes = torch.einsum("kp,tpr->ktr", self._rule.changes(chosen).flatten(1), self._visits)
        laws = (usual + changes).clamp_min(0)
        return laws / laws.sum(-1, keepdim=True)

    def _numbers(self, count: int) -> Tensor:
        return torch.arange(count, device=self._env.device)

    @functools.cached_property
    def _visits(self) -> Tensor | None:
        """P(s_t = s) P(return | s_t = s, a_t = a), [steps, S·A, R]; None if that is too large.

        Episodes that are over by step t are added to every action of state 0. Any policy's chances
        of those sum to 1, so the law is linear in the step's table all the same.
        """
        env, graph = self._env, paths.return_graph(self._env)
        pairs = env.n_states * env.n_actions
        if graph.values is None:
            return None
        edges = max(self.steps * pairs, *(len(node) for node, *_ in graph.layers))
        if edges * len(graph.values) > _MOST_LAW_ENTRIES or len(graph.values) ** 2 > limits.ENTRIES:
            return None
        choices = pad(self._rule.table, (0, 0, 0, 1), value=1).flatten()
        masses = [env.initial[env.initial > 0], *(m for _, m in graph.flows(self._rule.table))]
        onward = torch.eye(len(graph.values)).to(choices)  # the return's law from each node
        found = []
        for (node, pair, chance, target, _), mass in zip(
            graph.layers[::-1], masses[-2::-1], strict=True
        ):
            after = chance[:, None] * onward[target]
            visits = after.new_zeros(len(choices), after.shape[1])
            visits.index_add_(0, pair, mass[node, None] * after)
            visits[: env.n_actions] += visits[pairs]
            found.append(visits[:pairs])
            onward = after.new_zeros(len(mass), after.shape[1])
            onward.index_add_(0, node, choices[pair, None] * after)
        return torch.stack(found[::-1][: self.steps])

    def _played(self, shots: Tensor, generator: Generator) -> Tensor:
        env, ends = self._env, shots.flatten().long().cumsum(0)
        total = int(ends[-1])
        limits.check_size(
            "steps to play",
            total * self.steps,
            limits.PLAYED_STEPS,
            "lower queries or raise epsilon",
        )
        found = shots.new_zeros(len(ends))
        batch = max(1, _NUMBERS_AT_ONCE // (4 * max(env._chances.shape[1:])))
        for start in range(0, total, batch):
            episodes = start + self._numbers(min(batch, total - start))
            circuit = torch.searchsorted(ends, episodes, right=True)
            shift, step = circuit // self.steps % shots.shape[1], circuit % self.steps
            found.index_add_(0, circuit, self._returns(shift, step, generator))
        return found.view_as(shots)

    def _returns(self, shift: Tensor, when: Tensor, generator: Generator) -> Tensor:
        """Play one episode for each `shift` [n], which is applied at the step `when` [n]."""
        env, rule = self._env, self._rule
        choices = torch.cat([rule.table[None], rule.shifted]).cumsum(-1)
        outcomes = env._chances.cumsum(-1)
        state = pick(env.initial.cumsum(0), len(shift), generator)
        playing, returns = self._numbers(len(shift)), choices.new_zeros(len(shift))
        for step in range(self.steps):
            own = shift[playing]
            shifted = (when[playing] == step) & rule.rows[own, state]
            action = pick(choices[shifted * (1 + rule.sources[own]), state], 1, generator)[:, 0]
            slot = pick(outcomes[state, action], 1, generator)[:, 0]
            returns[playing] += env.gamma**step * env._payoffs[state, action, slot]
            self.env_steps += len(playing)
            state = env._successors[state, action, slot]
            playing, state = playing[state < env.n_states], state[state < env.n_states]
        return returns


@torch.enable_grad()
def _checked_rule(policy: Policy, states: int, actions: int) -> ShiftRule:
    """The rule of the first circuit that gives the policy's own table, and its slope."""
    parameters = policy.trainable()
    with closed_form(policy):
        table = policy.probabilities()
        circuits = [_own_circuit(policy), Policy.circuit(policy)]
    direction = normal((sum(p.numel() for p in parameters),), seeded("check"), table.device)
    slope = torch.zeros_like(table)
    if table.requires_grad:
        slope = autodiff.slope_along(table, parameters, direction)

    @functools.cache
    def tried(circuit: Circuit) -> tuple[ShiftRule, float]:
        rule = shift_rule(circuit, parameters, states, actions)
        gaps = rule.table - table, (rule.slope_along(direction) - slope) / (1 + slope.abs().max())
        return rule, float(torch.stack(gaps).detach().abs().max())

    usable = [
        circuit
        for circuit in circuits
        if circuit.qubits <= max(_MOST_QUBITS, circuits[1].qubits)
        and {"state", "action"} <= circuit.registers.keys()
    ]
    for tolerance in _TOLERANCES:
        for circuit in usable:
            if tried(circuit)[1] <= tolerance:
                return tried(circuit)[0]
    raise InputError(
        "the shifted circuits do not give this policy's slope, as where an action's chance "
        "leaves zero at a kink; move the parameters inside their range, or use central-difference"
    )


def _own_circuit(policy: Policy) -> Circuit:
    """Π. The GIP circuit is taken with one feature register, which has the same uses."""
    if isinstance(policy, GIPPolicy) and not is_overridden(policy, "circuit"):
        return policy.circuit(compact=True)
    return policy.circuit()
