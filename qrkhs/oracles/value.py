"""The value as a function of a policy's parameters, for numerical gradients."""

import copy
import functools

import torch
from torch import Generator, Tensor

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import multinomial
from qrkhs.circuits import MDPCircuits, probabilities
from qrkhs.circuits.simulator import check_width
from qrkhs.envs import Environment, TabularMDP
from qrkhs.envs.tabular import trajectories as paths
from qrkhs.modules import Policy
from qrkhs.modules.policies.base import broadcasts, call_at, closed_form, probabilities_at
from qrkhs.oracles.base import GradientOracle
from qrkhs.oracles.parameter_shift import ShiftedReturns
from qrkhs.oracles.trajectory import ReturnOracle, finite

SHIFT_AND_WHOLE_CIRCUIT = (
    "parameter-shift simulates the policy's circuit, not the trajectory's; turn whole_circuit off"
)


class ValueOracle(GradientOracle):
    """The return of a policy at any parameters near its present ones.

    Args:
        env: a finite MDP.
        policy: the policy, which is copied. Its trainable parameters are the `point` [d].
        whole_circuit: draw returns from the full trajectory circuit, run on TorchQuantum.
            Otherwise the same distribution comes from the policy's table.
        return_range: (low, high), to declare in place of the extremes read off the table.
    """

    def __init__(
        self,
        env: Environment,
        policy: Policy,
        whole_circuit: bool = False,
        *,
        return_range: tuple[float, float] | None = None,
    ) -> None:
        self._env = finite(env, "the numerical gradient")
        self._policy, self._whole_circuit = copy.deepcopy(policy), whole_circuit
        self.point = autodiff.flatten(policy.trainable()).detach().double()
        self.low, self.high = paths.declared_range(self._env, return_range)
        self._bending = getattr(policy, "_bending", 1)

    @property
    def listable(self) -> bool:
        return self._whole_circuit or paths.return_graph(self._env).values is not None

    def mean(self) -> Tensor:
        return self._mean.clone()

    @functools.cached_property
    def _mean(self) -> Tensor:
        with closed_form(self._policy), torch.enable_grad():
            value = self._env.value(self._policy.probabilities())
            return autodiff.gradient(value, self._policy.trainable())

    def slope_bound(self) -> float:
        """T·D·(half the return's range)."""
        return self._env.horizon * self.policy_slope() * (self.high - self.low) / 2

    @torch.no_grad()
    def policy_slope(self) -> float:
        """D, a bound on Σ_a |∂π(a|s)/∂θ_i| at the present parameters."""
        with closed_form(self._policy):
            table = self._policy.probabilities()
            slopes = self._policy.all_scores().scaled(table.flatten()).norms(torch.inf)
        return float(slopes.view_as(table).sum(1).max())

    @torch.no_grad()
    def values(self, points: Tensor) -> Tensor:
        with closed_form(self._policy):
            tables = (probabilities_at(self._policy, part) for part in self._slices(points))
            return torch.cat([self._env.value(table) for table in tables])

    @torch.no_grad()
    def sample_values(self, points: Tensor, shots: int, count: int, generator: Generator) -> Tensor:
        return torch.cat(
            [self._sample(p, shots, count, generator) for p in self._slices(points)], 1
        )

    @functools.cached_property
    def _shifted_returns(self) -> ShiftedReturns:
        if self._whole_circuit:
            raise InputError(SHIFT_AND_WHOLE_CIRCUIT)
        return ShiftedReturns(self._env, self._policy)

    def _slices(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(max(1, 2**20 // self._env._chances.numel()))

    def _sample(self, points: Tensor, shots: int, count: int, generator: Generator) -> Tensor:
        env, graph = self._env, paths.return_graph(self._env)
        if self._whole_circuit:
            batches = [points] if broadcasts(self._policy) else list(points)
            circuits = env.circuits()
            returns = circuits.returns(env.gamma, env.horizon).to(points)
            probs = torch.cat(
                [self._measure(circuits, batch).reshape(-1, len(returns)) for batch in batches]
            )
        elif graph.values is not None:
            returns, probs = (
                graph.values,
                graph.distribution(probabilities_at(self._policy, points)),
            )
        else:
            oracles = [ReturnOracle(env, table) for table in probabilities_at(self._policy, points)]
            means = torch.cat(
                [oracle.sample_means(shots, count, generator) for oracle in oracles], 1
            )
            self.env_steps += sum(oracle.env_steps for oracle in oracles)
            return means
        return multinomial(shots, probs.expand(count, -1, -1), generator) @ returns / shots

    def _measure(self, circuits: MDPCircuits, points: Tensor) -> Tensor:
        env = self._env
        policy = call_at(self._policy, "circuit", points)
        circuit = circuits.trajectory(policy, env.horizon, rewards=True)
        return probabilities(circuit, *(f"reward{step}" for step in range(env.horizon)))


def trajectory_qubits(env: TabularMDP, policy: Policy) -> int:
    """The width of the circuit that plays an episode and writes its rewards."""
    with torch.no_grad(), closed_form(policy):
        widths = [
            env.circuits().trajectory(policy.circuit(), n, rewards=True).qubits for n in (1, 2)
        ]
    return widths[0] + (env.horizon - 1) * (widths[1] - widths[0])


def check_whole_circuit(env: Environment, policy: Policy) -> None:
    """Refuse an episode that is too wide to simulate."""
    check_width(trajectory_qubits(finite(env, "the numerical gradient"), policy))
