"""The circuits of the parameter-shift rule: episodes with one policy angle shifted at one step.

The value V is linear in the policy that is used at each step. So the rule ∂π/∂θ = Σ_k w_k π_k for
the policy (see `ShiftRule`) gives a rule for the value,

    ∇V = Σ_k Σ_t w_k V_{k,t},

where V_{k,t} is the mean return of episodes that use the shifted policy π_k at step t, and the
unshifted policy at all other steps.

References:
    Schuld, Bergholm, Gogolin, Izaac and Killoran, arXiv:1811.11184, for the parameter-shift rule.

    Bossens, Bharti and Thompson, arXiv:2411.06650, Table 1, row 1, for its query complexity.
"""

import functools

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import batched_owners, normal, numpy_generator, pick, seeded
from qrkhs.circuits import Circuit
from qrkhs.circuits.shifts import ShiftRule, shift_rule
from qrkhs.envs import TabularMDP
from qrkhs.envs.tabular.trajectories import longest_episode, return_graph
from qrkhs.modules import GIPPolicy, Policy
from qrkhs.modules.overrides import closed_form, is_overridden

_MAX_QUBITS = 18  # a wider policy circuit is too slow to simulate once for each shift
_NUMBERS_AT_ONCE = 2**22  # entries in one batch: 32 MB of float64
_MAX_JOINT_SIZE = 2**25  # if the return distributions need more entries, use rollouts instead
# The errors allowed in a shift rule, tried in turn: for a policy in float64, and in complex64.
_TOLERANCES = 1e-10, 1e-4


class ShiftedReturns:
    """Samples the returns of the circuits (k, t), which use the shifted policy π_k at step t.

    Args:
        env: a finite MDP.
        policy: the policy, whose `circuit()` Π has the angles to shift. If Π is too wide, or does
            not reproduce the policy's probabilities and their derivatives, the angles of a generic
            state preparation of those probabilities are shifted instead.

    Attributes:
        weights: the weight w_k of each of the K shifts in each coordinate of ∇V, [K, d].
        steps: the length of the longest possible episode.
        env_steps: the number of environment steps that were simulated so far.
    """

    def __init__(self, env: TabularMDP, policy: Policy) -> None:
        self._env, self._rule = env, _checked_rule(policy, env.n_states, env.n_actions)
        self.weights = self._rule.weights
        self.steps, self.env_steps = longest_episode(env), 0

    def sums(self, shots: Tensor, generator: Generator) -> Tensor:
        """Return the sum of the returns of `shots` [n, K, steps] episodes, in the same shape."""
        if self._joint is None:
            return self._rollout_sums(shots, generator)
        returns, rng = return_graph(self._env).values, numpy_generator(generator)
        assert returns is not None
        size = max(len(shots) * self.steps * len(returns), self._rule.table.numel())
        found = torch.zeros_like(shots)
        shifts = torch.arange(shots.shape[1], device=self._env.device)
        for part in shifts.split(max(1, _NUMBERS_AT_ONCE // size)):
            counts = shots[:, part].long().cpu().numpy()
            drawn = rng.multinomial(counts, self.distributions(part).cpu().numpy())
            found[:, part] = torch.from_numpy(drawn).to(shots) @ returns
        return found

    def distributions(self, chosen: Tensor) -> Tensor:
        """Return the distribution of the return for the `chosen` [n] shifts, [n, steps, R]."""
        assert self._joint is not None
        unshifted = self._rule.table.flatten() @ self._joint
        changes = torch.einsum("kp,tpr->ktr", self._rule.changes(chosen).flatten(1), self._joint)
        probs = (unshifted + changes).clamp_min(0)
        return probs / probs.sum(-1, keepdim=True)

    @functools.cached_property
    def _joint(self) -> Tensor | None:
        """P(s_t = s) P(return | s_t = s, a_t = a), [steps, S·A, R], or None if that is too large.

        Multiplying by the policy that is used at step t, and summing over (s, a), gives the
        distribution of the return. Episodes that end before step t are added to every action of
        state 0. Any policy's probabilities of those actions sum to 1, so they count exactly once.
        """
        env, graph = self._env, return_graph(self._env)
        pairs = env.n_states * env.n_actions
        if graph.values is None:
            return None
        edges = max(self.steps * pairs, *(len(node) for node, *_ in graph.layers))
        if edges * len(graph.values) > _MAX_JOINT_SIZE or len(graph.values) ** 2 > limits.ENTRIES:
            return None
        action_probs = pad(self._rule.table, (0, 0, 0, 1), value=1).flatten()
        masses = [env.initial[env.initial > 0], *(m for _, m in graph.flows(self._rule.table))]
        # P(return | node), which the loop propagates backwards in time.
        onward = torch.eye(len(graph.values)).to(action_probs)
        found = []
        for layer, mass in zip(graph.layers[::-1], masses[-2::-1], strict=True):
            node, pair, probability, target, _ = layer
            after = probability[:, None] * onward[target]
            joint = after.new_zeros(len(action_probs), after.shape[1])
            joint.index_add_(0, pair, mass[node, None] * after)
            joint[: env.n_actions] += joint[pairs]
            found.append(joint[:pairs])
            onward = after.new_zeros(len(mass), after.shape[1])
            onward.index_add_(0, node, action_probs[pair, None] * after)
        return torch.stack(found[::-1][: self.steps])

    def _rollout_sums(self, shots: Tensor, generator: Generator) -> Tensor:
        """Compute `sums` by rolling out every episode."""
        limits.check_simulated_steps(int(shots.long().sum()) * self.steps)
        found = shots.new_zeros(shots.numel())
        batch = max(1, _NUMBERS_AT_ONCE // (4 * max(self._env._outcome_probs_.shape[1:])))
        for circuit in batched_owners(shots.flatten(), batch):
            shift, step = circuit // self.steps % shots.shape[1], circuit % self.steps
            found.index_add_(0, circuit, self._returns(shift, step, generator))
        return found.view_as(shots)

    def _returns(self, shift: Tensor, at_step: Tensor, generator: Generator) -> Tensor:
        """Roll out n episodes, each with its `shift` [n] at `at_step` [n]; give their returns."""
        env, rule = self._env, self._rule
        action_cdfs = torch.cat([rule.table[None], rule.shifted]).cumsum(-1)
        outcome_cdfs = env._outcome_probs_.cumsum(-1)
        state = pick(env.initial.cumsum(0), len(shift), generator)
        running = torch.arange(len(shift), device=env.device)
        returns = action_cdfs.new_zeros(len(shift))
        for step in range(self.steps):
            k = shift[running]
            shifted = (at_step[running] == step) & rule.rows[k, state]
            which_policy = shifted * (1 + rule.sources[k])  # 0 is the unshifted policy
            action = pick(action_cdfs[which_policy, state], 1, generator)[:, 0]
            outcome = pick(outcome_cdfs[state, action], 1, generator)[:, 0]
            returns[running] += env.gamma**step * env._payoffs[state, action, outcome]
            self.env_steps += len(running)
            state = env._successors[state, action, outcome]
            running, state = running[state < env.n_states], state[state < env.n_states]
        return returns


@torch.enable_grad()
def _checked_rule(policy: Policy, states: int, actions: int) -> ShiftRule:
    """Return the shift rule of the first circuit that reproduces the policy and its derivative.

    The policy's own circuit is tried before the generic state preparation. The derivative is
    compared with autograd's along one random direction.
    """
    parameters = policy.trainable()
    with closed_form(policy):
        table = policy.probabilities()
        own, generic = _own_circuit(policy), Policy.circuit(policy)
    direction = normal((sum(p.numel() for p in parameters),), seeded("check"), table.device)
    slope = torch.zeros_like(table)
    if table.requires_grad:
        slope = autodiff.slope_along(table, parameters, direction)

    @functools.cache
    def rule_and_error(circuit: Circuit) -> tuple[ShiftRule, float]:
        rule = shift_rule(circuit, parameters, states, actions)
        slope_error = (rule.slope_along(direction) - slope) / (1 + slope.abs().max())
        return rule, float(torch.stack([rule.table - table, slope_error]).detach().abs().max())

    small = [c for c in (own, generic) if c.qubits <= max(_MAX_QUBITS, generic.qubits)]
    usable = [c for c in small if {"state", "action"} <= c.registers.keys()]
    for tolerance in _TOLERANCES:
        for circuit in usable:
            rule, error = rule_and_error(circuit)
            if error <= tolerance:
                return rule
    raise InputError(
        "the shifted circuits do not give this policy's slope, for example at a kink where a "
        "probability is 0; move the parameters inside their range, or use central-difference"
    )


def _own_circuit(policy: Policy) -> Circuit:
    """Return the policy's circuit Π; for a GIP policy, the narrower form with the same angles."""
    if isinstance(policy, GIPPolicy) and not is_overridden(policy, "circuit"):
        return policy.circuit(compact=True)
    return policy.circuit()
