"""Algorithms by name."""

from qrkhs._core.recipes import Registry
from qrkhs.trainers.base import Trainer
from qrkhs.trainers.cqrac import CQRAC
from qrkhs.trainers.cqrnac import CQRNAC
from qrkhs.trainers.dcqrac import DCQRAC
from qrkhs.trainers.numerical import NumericalGradient
from qrkhs.trainers.reinforce import Reinforce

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
