"""A trainer's optimisers and learning-rate schedulers: building, stepping and saving them."""

from qrkhs.trainers.optimisers.base import Optimisers
from qrkhs.trainers.optimisers.choice import OPTIMIZERS, OptimizerChoice
from qrkhs.trainers.optimisers.forms import optimizers_in
from qrkhs.trainers.optimisers.groups import holds, is_plain_sgd, largest_rate, steps_by_rate
from qrkhs.trainers.optimisers.schedule import Schedule

__all__ = [
    "OPTIMIZERS",
    "Optimisers",
    "OptimizerChoice",
    "Schedule",
    "holds",
    "is_plain_sgd",
    "largest_rate",
    "optimizers_in",
    "steps_by_rate",
]
