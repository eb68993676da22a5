"""Classical and emulated quantum estimators. They know nothing of reinforcement learning."""

from qrkhs.estimators.adaptive import QAdaptive
from qrkhs.estimators.amplified import QAmplified
from qrkhs.estimators.amplitude import CanonicalAE
from qrkhs.estimators.base import Estimate, Estimator, Target
from qrkhs.estimators.bounded import QBounded, QWindowed
from qrkhs.estimators.classical import Exact, MedianOfMeans, MonteCarlo
from qrkhs.estimators.curves import ErrorCurves, error_curves
from qrkhs.estimators.device import Device, PhaseState, Shell
from qrkhs.estimators.factory import make_estimator
from qrkhs.estimators.hardware import Hardware
from qrkhs.estimators.iterative import IterativeAE
from qrkhs.estimators.likelihood import MaximumLikelihoodAE
from qrkhs.estimators.numerical import CentralDifference
from qrkhs.estimators.qgradient import QGradient
from qrkhs.estimators.shells import QEstimator
from qrkhs.estimators.shift import ParameterShift

__all__ = [
    "CanonicalAE",
    "CentralDifference",
    "Device",
    "ErrorCurves",
    "Estimate",
    "Estimator",
    "Exact",
    "Hardware",
    "IterativeAE",
    "MaximumLikelihoodAE",
    "MedianOfMeans",
    "MonteCarlo",
    "ParameterShift",
    "PhaseState",
    "QAdaptive",
    "QAmplified",
    "QBounded",
    "QEstimator",
    "QGradient",
    "QWindowed",
    "Shell",
    "Target",
    "error_curves",
    "make_estimator",
]
