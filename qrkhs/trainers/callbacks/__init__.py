"""Callbacks, which add behaviour to any trainer, and their registry."""

from qrkhs._core.registry import Registry
from qrkhs.trainers.callbacks.base import Callback
from qrkhs.trainers.callbacks.centres import GrowCentres, ThinCentres
from qrkhs.trainers.callbacks.kernel import LearnKernel

CALLBACKS: Registry[Callback] = Registry(
    "callback",
    Callback,
    {"grow-centres": GrowCentres, "thin-centres": ThinCentres, "learn-kernel": LearnKernel},
)
