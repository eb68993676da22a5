"""The numerical policy gradient."""

from typing import Any

from qrkhs.envs import paths
from qrkhs.oracles import GradientOracle, ValueOracle
from qrkhs.oracles.trajectory import finite
from qrkhs.oracles.value import check_whole_circuit
from qrkhs.trainers.base import Trainer


class NumericalGradient(Trainer):
    """Climbs a gradient found from returns alone, by `qgradient` or `central-difference`.

    It needs no score, so kernel parameters (`learn_kernel`) train like any others.

    Args:
        whole_circuit: draw classical returns from the full trajectory circuit on TorchQuantum.
    """

    _name, _oracle_kind, _default_estimator = "numerical", GradientOracle, "qgradient"

    def __init__(
        self,
        env: Any,
        policy: Any = None,
        estimator: Any = None,
        *,
        lr_decay: float = 0.998,
        whole_circuit: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(env, policy, estimator, lr_decay=lr_decay, **options)
        finite(self.env, "the numerical algorithm")
        self.whole_circuit = whole_circuit
        if whole_circuit:
            check_whole_circuit(self.env, self.policy)

    def gradient_oracle(self) -> GradientOracle:
        return ValueOracle(self.env, self.policy, self.whole_circuit)

    @classmethod
    def _default_policy(cls, env: Any) -> str:
        finite(env, "the numerical algorithm")
        return "kronecker"

    def _default_iterations(self) -> int:
        return 100

    def _samples_are_episodes(self) -> bool:
        return self.finite and paths.return_graph(self.env).values is None

    def _plain_gradient_oracle(self) -> GradientOracle:
        return self.gradient_oracle()
