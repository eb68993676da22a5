"""Classical and emulated quantum estimators of an oracle's mean or gradient.

They know nothing of reinforcement learning. `base` defines what they share, `mean` holds the
paper's QBounded and QEstimator, and `devices` runs their circuits and counts their queries.
"""

from qrkhs.estimators.amplitude.canonical import CanonicalAE
from qrkhs.estimators.amplitude.iterative import IterativeAE
from qrkhs.estimators.amplitude.maximum_likelihood import MaximumLikelihoodAE
from qrkhs.estimators.base import Estimate, Estimator, Target
from qrkhs.estimators.classical import Exact, MedianOfMeans, MonteCarlo
from qrkhs.estimators.curves import ErrorCurves, error_curves
from qrkhs.estimators.devices.base import Device, PhaseState, Shell
from qrkhs.estimators.devices.hardware import Hardware
from qrkhs.estimators.gradient.central_difference import CentralDifference
from qrkhs.estimators.gradient.parameter_shift import ParameterShift
from qrkhs.estimators.gradient.qgradient import QGradient
from qrkhs.estimators.mean.qadaptive import QAdaptive
from qrkhs.estimators.mean.qamplified import QAmplified
from qrkhs.estimators.mean.qbounded import QBounded, QWindowed
from qrkhs.estimators.mean.qestimator import QEstimator
from qrkhs.estimators.registry import make_estimator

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
