"""Random vectors whose means are wanted."""

from qrkhs.oracles.base import Bounds, FiniteOracle, GradientOracle, Oracle
from qrkhs.oracles.occupancy import OccupancyOracle, StateOccupancyOracle
from qrkhs.oracles.trajectory import CriticGradientOracle, ReinforceOracle, ReturnOracle
from qrkhs.oracles.value import ValueOracle

__all__ = [
    "Bounds",
    "CriticGradientOracle",
    "FiniteOracle",
    "GradientOracle",
    "OccupancyOracle",
    "Oracle",
    "ReinforceOracle",
    "ReturnOracle",
    "StateOccupancyOracle",
    "ValueOracle",
]
