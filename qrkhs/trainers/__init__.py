"""The fit loop, the paper's algorithms, and callbacks."""

from qrkhs.trainers.actor_critic import ActorCritic
from qrkhs.trainers.base import Trainer
from qrkhs.trainers.callbacks import Callback, GrowCentres, LearnKernel, ThinCentres
from qrkhs.trainers.cqrac import CQRAC
from qrkhs.trainers.cqrnac import CQRNAC
from qrkhs.trainers.dcqrac import DCQRAC
from qrkhs.trainers.defaults import Pace, Parts
from qrkhs.trainers.evaluation import evaluate
from qrkhs.trainers.experience import Samples
from qrkhs.trainers.loop import Result
from qrkhs.trainers.numerical import NumericalGradient
from qrkhs.trainers.reinforce import Reinforce
from qrkhs.trainers.tasks.base import Task

__all__ = [
    "CQRAC",
    "CQRNAC",
    "DCQRAC",
    "ActorCritic",
    "Callback",
    "GrowCentres",
    "LearnKernel",
    "NumericalGradient",
    "Pace",
    "Parts",
    "Reinforce",
    "Result",
    "Samples",
    "Task",
    "ThinCentres",
    "Trainer",
    "evaluate",
]
