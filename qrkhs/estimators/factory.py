"""Estimators by name."""

from typing import Any

from qrkhs._core.recipes import Registry
from qrkhs.estimators.amplitude import CanonicalAE
from qrkhs.estimators.base import Estimator
from qrkhs.estimators.bounded import QBounded, QWindowed
from qrkhs.estimators.classical import Exact, MedianOfMeans, MonteCarlo
from qrkhs.estimators.iterative import IterativeAE
from qrkhs.estimators.likelihood import MaximumLikelihoodAE
from qrkhs.estimators.numerical import CentralDifference, QGradient
from qrkhs.estimators.shells import QEstimator

ESTIMATORS: Registry[Estimator] = Registry(
    "estimator",
    Estimator,
    {
        "qbounded": QBounded,
        "qwindowed": QWindowed,
        "qestimator": QEstimator,
        "ae": CanonicalAE,
        "iae": IterativeAE,
        "mlae": MaximumLikelihoodAE,
        "mc": MonteCarlo,
        "median-of-means": MedianOfMeans,
        "exact": Exact,
        "central-difference": CentralDifference,
        "qgradient": QGradient,
    },
)


def make_estimator(estimator: str | Estimator, **options: Any) -> Estimator:
    """An estimator by name or import path. `options` go to its class."""
    return ESTIMATORS.build(estimator, **options)
