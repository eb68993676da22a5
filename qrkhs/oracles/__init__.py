"""Random vectors whose means are wanted."""

from qrkhs._core.rows import DenseRows, OuterRows, Rows, SummedRows
from qrkhs.oracles.base import Bounds, FiniteOracle, GradientOracle, Oracle
from qrkhs.oracles.baselines import LearnedValue
from qrkhs.oracles.circuits import oracle_circuit
from qrkhs.oracles.events import Event, EventfulOracle
from qrkhs.oracles.occupancy import OccupancyOracle, StateOccupancyOracle
from qrkhs.oracles.reinforce import ReinforceOracle
from qrkhs.oracles.trajectory import CriticGradientOracle, ReturnOracle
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
