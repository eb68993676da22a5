"""Algorithms by name."""

from qrkhs._core.registry import Registry
from qrkhs.trainers.algorithms.cqrac import CQRAC
from qrkhs.trainers.algorithms.cqrnac import CQRNAC
from qrkhs.trainers.algorithms.dcqrac import DCQRAC
from qrkhs.trainers.algorithms.numerical import NumericalGradient
from qrkhs.trainers.algorithms.reinforce import Reinforce
from qrkhs.trainers.base import Trainer

TRAINERS: Registry[Trainer] = Registry(
    "algorithm",
    Trainer,
    {
        "cqrac": CQRAC,
        "reinforce": Reinforce,
        "dcqrac": DCQRAC,
        "cqrnac": CQRNAC,
        "numerical": NumericalGradient,
    },
)
