"""The value as a function of the policy's parameters, for numerical policy gradients."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import multinomial
from qrkhs.circuits import MDPCircuits, probabilities
from qrkhs.circuits.simulator import check_width
from qrkhs.envs import Environment, TabularMDP
from qrkhs.envs.tabular.trajectories import declared_range, return_graph
from qrkhs.modules import Policy
from qrkhs.modules.overrides import closed_form
from qrkhs.modules.policies.base import broadcasts, call_at, probabilities_at
from qrkhs.modules.policies.stand_ins import TangentPolicy, independent_copy
from qrkhs.oracles.base import GradientOracle
from qrkhs.oracles.parameter_shift import ShiftedReturns
from qrkhs.oracles.trajectory import ReturnOracle, finite
from qrkhs.oracles.unchanged import UnchangedMDP

SHIFT_AND_WHOLE_CIRCUIT = (
    "parameter-shift simulates the policy's circuit, not the trajectory's; turn whole_circuit off"
)


class ValueOracle(GradientOracle):
    """The probability and phase oracles O_PV and O_V of a policy's value.

    One classical query at the parameters θ runs an episode of the policy π_θ and gives its return:

        X = Σ_t γ^t r_t,    E[X] = V(θ).

    Numerical estimators combine such queries near the current parameters into an estimate of ∇V,
    which `mean` gives exactly. The paper's probability oracle takes the square root of a value in
    [−1, 1]; we first map the return into [0, 1].

    Args:
        env: a finite MDP.
        policy: the policy, which is copied. Its trainable parameters become the `point` [d].
        whole_circuit: if True, sample returns by simulating the full trajectory circuit on
            TorchQuantum. By default the same distribution is computed from the action
            probabilities.
        return_range: bounds (low, high) on the return. By default they are computed from the MDP.

    Examples:
        >>> from qrkhs.envs import make_env
        >>> from qrkhs.modules import make_policy
        >>> env = make_env("state-control")
        >>> oracle = ValueOracle(env, make_policy("softmax", env))
        >>> oracle.values(oracle.point[None]).shape, oracle.mean().shape
        (torch.Size([1]), torch.Size([16]))

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 3.4 and Section 5.
    """

    _env = UnchangedMDP()

    def __init__(
        self,
        env: Environment,
        policy: Policy,
        whole_circuit: bool = False,
        *,
        return_range: tuple[float, float] | None = None,
    ) -> None:
        self._env = finite(env, "the numerical gradient")
        self._policy, self._whole_circuit = independent_copy(policy), whole_circuit
        self.point = autodiff.flatten(policy.trainable()).detach().double()
        self.__start = self.point.clone()
        self.low, self.high = declared_range(self._env, return_range)
        self._curvature_scale_ = getattr(policy, "_curvature_scale_", 1)

    @property
    def listable(self) -> bool:
        return self._whole_circuit or return_graph(self._env).values is not None

    def mean(self) -> Tensor:
        return self._mean.clone()

    @functools.cached_property
    def _mean(self) -> Tensor:
        with self.__at_point(), torch.enable_grad():
            value = self._env.value(self._policy.probabilities())
            return autodiff.gradient(value, self._policy.trainable())

    def slope_bound(self) -> float:
        """Return the bound T·D·(high − low)/2 on every |∂V/∂θ_i|, where D is `policy_slope`."""
        return self._env.horizon * self.policy_slope() * (self.high - self.low) / 2

    @torch.no_grad()
    def policy_slope(self) -> float:
        """Return a bound D on Σ_a |∂π(a | s)/∂θ_i| over all s and i, at the current parameters.

        This is the first-order part of the constant D in the paper's Lemma 3.1.
        """
        with self.__at_point():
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
        means = [self._sample(part, shots, count, generator) for part in self._slices(points)]
        return torch.cat(means, 1)

    @functools.cached_property
    def _shifted_returns(self) -> ShiftedReturns:
        """The circuits that the parameter-shift estimator runs."""
        if self._whole_circuit:
            raise InputError(SHIFT_AND_WHOLE_CIRCUIT)
        with self.__at_point(), torch.enable_grad():
            try:
                return ShiftedReturns(self._env, self._policy)
            except Exception:  # a custom backward pass may be random, or work only once
                if not autodiff.has_custom_backward(self._policy.probabilities()):
                    raise
            return ShiftedReturns(self._env, TangentPolicy(self._env, self._policy))

    @contextlib.contextmanager
    def __at_point(self) -> Iterator[None]:
        """Evaluate the policy in closed form at the oracle's point, even if it is not a copy."""
        with closed_form(self._policy), autodiff.moved_to(self._policy.trainable(), self.__start):
            yield

    def _slices(self, points: Tensor) -> tuple[Tensor, ...]:
        """Split `points` into batches that each cover about a million transitions."""
        return points.split(max(1, 2**20 // self._env._outcome_probs_.numel()))

    def _sample(self, points: Tensor, shots: int, count: int, generator: Generator) -> Tensor:
        """Sample one batch of `sample_values`.

        The distribution of the return comes from the trajectory circuit, or else from dynamic
        programming. If there are too many distinct returns for that, episodes are rolled out.
        """
        env, graph = self._env, return_graph(self._env)
        if self._whole_circuit:
            batches = [points] if broadcasts(self._policy) else list(points)
            circuits = env.circuits()
            returns = circuits.returns(env.gamma, env.horizon).to(points)
            measured = (self._measure(circuits, batch) for batch in batches)
            probs = torch.cat([part.reshape(-1, len(returns)) for part in measured])
        elif graph.values is not None:
            returns = graph.values
            probs = graph.distribution(probabilities_at(self._policy, points))
        else:
            oracles = [ReturnOracle(env, table) for table in probabilities_at(self._policy, points)]
            means = [oracle.sample_means(shots, count, generator) for oracle in oracles]
            self.env_steps += sum(oracle.env_steps for oracle in oracles)
            return torch.cat(means, 1)
        return multinomial(shots, probs.expand(count, -1, -1), generator) @ returns / shots

    def _measure(self, circuits: MDPCircuits, points: Tensor) -> Tensor:
        """Return the distribution of the trajectory circuit's reward registers at `points`."""
        env = self._env
        policy = call_at(self._policy, "circuit", points)
        circuit = circuits.trajectory(policy, env.horizon, rewards=True)
        return probabilities(circuit, *(f"reward{step}" for step in range(env.horizon)))


def trajectory_qubits(env: TabularMDP, policy: Policy) -> int:
    """Return the number of qubits of the circuit that runs an episode and writes its rewards."""
    with torch.no_grad(), closed_form(policy):
        one_step = env.circuits().trajectory(policy.circuit(), 1, rewards=True).qubits
        two_steps = env.circuits().trajectory(policy.circuit(), 2, rewards=True).qubits
    return one_step + (env.horizon - 1) * (two_steps - one_step)


def check_whole_circuit(env: Environment, policy: Policy) -> None:
    """Raise an `InputError` if the trajectory circuit has too many qubits to simulate."""
    check_width(trajectory_qubits(finite(env, "the numerical gradient"), policy))
