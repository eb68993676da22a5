"""Estimators by name."""

from typing import Any

from qrkhs._core.recipes import Registry
from qrkhs.estimators.adaptive import QAdaptive
from qrkhs.estimators.amplified import QAmplified
from qrkhs.estimators.amplitude import CanonicalAE
from qrkhs.estimators.base import Estimator
from qrkhs.estimators.bounded import QBounded, QWindowed
from qrkhs.estimators.classical import Exact, MedianOfMeans, MonteCarlo
from qrkhs.estimators.iterative import IterativeAE
from qrkhs.estimators.likelihood import MaximumLikelihoodAE
from qrkhs.estimators.numerical import CentralDifference, QGradient
from qrkhs.estimators.shells import QEstimator
from qrkhs.estimators.shift import ParameterShift

ESTIMATORS: Registry[Estimator] = Registry(
    "estimator",
    Estimator,
    {
        "qbounded": QBounded,
        "qwindowed": QWindowed,
        "qestimator": QEstimator,
        "qamplified": QAmplified,
        "qadaptive": QAdaptive,
        "ae": CanonicalAE,
        "iae": IterativeAE,
        "mlae": MaximumLikelihoodAE,
        "mc": MonteCarlo,
        "median-of-means": MedianOfMeans,
        "exact": Exact,
        "central-difference": CentralDifference,
        "qgradient": QGradient,
        "parameter-shift": ParameterShift,
    },
)


def make_estimator(estimator: str | Estimator, **options: Any) -> Estimator:
    """The `estimator` of that name or import path, built with `options`; an instance as it is."""
    return ESTIMATORS.build(estimator, **options)
