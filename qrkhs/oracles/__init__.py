"""Oracles: the random vectors X whose means the estimators estimate.

| oracle | in the paper (arXiv:2411.06650) | its mean |
|---|---|---|
| `Oracle`, `FiniteOracle` | a binary oracle, Definition 3.6 | E[X] |
| `ReturnOracle` | U_P and U_R, Definition 2.1 | the value V |
| `ValueOracle` | O_PV and O_V, Definition 3.4 | V(θ), of which the gradient is wanted |
| `ReinforceOracle` | REINFORCE, Section 6.2 | the policy gradient ∇V |
| `OccupancyOracle` | U_X over pairs, Definition 6.1 | CQRAC's gradient |
| `StateOccupancyOracle` | U_X over states, Definition 6.2 | DCQRAC's gradient |
| `CriticGradientOracle` | U_∇L, Section 6.5 | the update of CQRNAC's critic |
"""

from qrkhs._core.rows import DenseRows, OuterRows, Rows, SummedRows
from qrkhs.oracles.base import Bounds, FiniteOracle, GradientOracle, Oracle
from qrkhs.oracles.baselines import LearnedValue
from qrkhs.oracles.circuits import oracle_circuit
from qrkhs.oracles.critic_gradient import CriticGradientOracle
from qrkhs.oracles.events import Event, EventfulOracle
from qrkhs.oracles.occupancy import OccupancyOracle, StateOccupancyOracle
from qrkhs.oracles.reinforce import ReinforceOracle
from qrkhs.oracles.trajectory import ReturnOracle
from qrkhs.oracles.value import ValueOracle

__all__ = [
    "Bounds",
    "CriticGradientOracle",
    "DenseRows",
    "Event",
    "EventfulOracle",
    "FiniteOracle",
    "GradientOracle",
    "LearnedValue",
    "OccupancyOracle",
    "Oracle",
    "OuterRows",
    "ReinforceOracle",
    "ReturnOracle",
    "Rows",
    "StateOccupancyOracle",
    "SummedRows",
    "ValueOracle",
    "oracle_circuit",
]
