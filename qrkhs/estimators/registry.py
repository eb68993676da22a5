"""The names of the estimators, and `make_estimator`, which builds one from its name."""

from typing import Any

from qrkhs._core.constructor_args import option_parameters
from qrkhs._core.errors import normal_name
from qrkhs._core.options import checked_options
from qrkhs._core.registry import Registry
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
    """Build an estimator from its name or import path.

    Args:
        estimator: a name such as "qbounded", an import path, or an instance. An instance is
            returned as it is, or copied if `max_depth` or `noise` is given.
        options: the arguments of its constructor. `max_depth` and `noise` can be given for any
            estimator, even if its constructor lacks them; its device then enforces them.

    Examples:
        >>> make_estimator("qbounded", max_depth=1000).hardware
        Hardware(max_depth=1000, noise=0.0)
    """
    built = isinstance(estimator, Estimator)
    own = () if built else option_parameters(ESTIMATORS.find(estimator))  # type: ignore[arg-type]
    not_own = {normal_name(name) for name in LIMITS if name not in own}
    imposed = {key: options.pop(key) for key in list(options) if normal_name(key) in not_own}
    imposed = {key: value for key, value in imposed.items() if value is not None}
    imposed = checked_options("estimator", Hardware, imposed)
    return limited(ESTIMATORS.build(estimator, **options), **imposed)
