"""Estimators by name."""

from typing import Any

from qrkhs._core.errors import normal_name
from qrkhs._core.registry import Registry, checked_options, option_parameters
from qrkhs.estimators.amplitude.canonical import CanonicalAE
from qrkhs.estimators.amplitude.iterative import IterativeAE
from qrkhs.estimators.amplitude.maximum_likelihood import MaximumLikelihoodAE
from qrkhs.estimators.base import Estimator, limited
from qrkhs.estimators.classical import Exact, MedianOfMeans, MonteCarlo
from qrkhs.estimators.devices.hardware import LIMITS, Hardware
from qrkhs.estimators.gradient.central_difference import CentralDifference
from qrkhs.estimators.gradient.parameter_shift import ParameterShift
from qrkhs.estimators.gradient.qgradient import QGradient
from qrkhs.estimators.mean.qadaptive import QAdaptive
from qrkhs.estimators.mean.qamplified import QAmplified
from qrkhs.estimators.mean.qbounded import QBounded, QWindowed
from qrkhs.estimators.mean.qestimator import QEstimator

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
    """The `estimator` of that name or import path, built with `options`; an instance as it is.

    `max_depth` and `noise` bind any estimator's device, even where its class has no such option.
    An instance is then copied.
    """
    built = isinstance(estimator, Estimator)
    own = () if built else option_parameters(ESTIMATORS.find(estimator))  # type: ignore[arg-type]
    foreign = {normal_name(name) for name in LIMITS if name not in own}
    asked = {key: options.pop(key) for key in list(options) if normal_name(key) in foreign}
    asked = checked_options(
        "estimator", Hardware, {k: v for k, v in asked.items() if v is not None}
    )
    return limited(ESTIMATORS.build(estimator, **options), **asked)
