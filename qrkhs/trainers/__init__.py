"""The fit loop, the paper's algorithms, and callbacks."""

from qrkhs.trainers.base import Trainer
from qrkhs.trainers.callbacks import Callback, GrowCentres, LearnKernel, ThinCentres
from qrkhs.trainers.cqrac import CQRAC
from qrkhs.trainers.cqrnac import CQRNAC
from qrkhs.trainers.dcqrac import DCQRAC
from qrkhs.trainers.evaluation import evaluate
from qrkhs.trainers.loop import Result
from qrkhs.trainers.numerical import NumericalGradient
from qrkhs.trainers.reinforce import Reinforce

__all__ = [
    "CQRAC",
    "CQRNAC",
    "DCQRAC",
    "Callback",
    "GrowCentres",
    "LearnKernel",
    "NumericalGradient",
    "Reinforce",
    "Result",
    "ThinCentres",
    "Trainer",
    "evaluate",
]
