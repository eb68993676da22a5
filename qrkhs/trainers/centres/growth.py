"""Giving a kernel policy centres in the states that it reaches only as it improves."""

from typing import TYPE_CHECKING

import torch
from torch import nn

from qrkhs._core.errors import warn
from qrkhs.modules.policies.kernel_policy import KernelPolicy
from qrkhs.trainers.callbacks.centres import _CentreCallback

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer

_MOST_WEIGHTS = 2048  # beyond which the critic's dense solve would take most of the time


def cover_new_states(trainer: "Trainer") -> None:
    """Add centres, with weight 0, for the iteration's states that have no features yet."""
    policy, states = trainer.policy, getattr(trainer._task_, "visited", None)
    room = getattr(getattr(policy, "basis", None), "room", None)
    if room is None or states is None or not isinstance(policy, KernelPolicy):
        return
    if any(isinstance(callback, _CentreCallback) for callback in trainer.callbacks):
        return
    known, outputs = len(policy.centres), policy.weights.shape[-1]
    spare = min(room.most, _MOST_WEIGHTS // outputs) - known
    if spare <= 0 and trainer.iteration.bit_count() > 1:  # only to warn: seldom is enough
        return
    missed = room.missed(policy.kernel, policy.centres, states.to(policy.centres))
    if not len(missed):
        return
    if spare <= 0 or not _can_grow(trainer, min(spare, len(missed)) * outputs):
        if trainer.iteration > 1 and (spare > 0 or known < room.most):
            warn(
                "the policy has reached states that its centres do not cover, and cannot learn "
                "there; give it centres for them, or a kernel that reaches further, such as matern"
            )
        return
    centres = torch.cat([policy.centres, missed[:spare]])
    weights = nn.functional.pad(policy.weights.detach(), (0, 0, 0, len(centres) - known))
    sources = torch.arange(len(centres), device=centres.device)
    chosen = policy.basis.is_as_chosen()
    trainer.resize(centres, weights, sources.masked_fill(sources >= known, -1))
    policy.basis.note_chosen(chosen)


def _can_grow(trainer: "Trainer", more: int) -> bool:
    """Whether nothing depends on the number of parameters, as a user's own state might."""
    policy = trainer.policy
    dim = sum(parameter.numel() for parameter in policy.trainable())
    if trainer.budget is not None and trainer.budget < trainer.estimator.least_queries(
        dim + more, trainer.delta
    ):
        return False
    if not (isinstance(policy.weights, nn.Parameter) and policy.weights.requires_grad):
        return False
    sizes = {dim, len(policy.centres), policy.weights.numel()}
    parts = trainer, *trainer.callbacks, trainer.estimator
    held = [value for part in parts for value in vars(part).values() if _is_users(part)]
    if _is_users(policy):
        tensors = (*policy.parameters(recurse=False), *policy.buffers(recurse=False))
        held += [t for t in (*tensors, *vars(policy).values()) if t is not policy.weights]
    return not any(_has_size(value, sizes) for value in held)


def _is_users(part: object) -> bool:
    return not type(part).__module__.startswith("qrkhs.")


def _has_size(value: object, sizes: set[int]) -> bool:
    if isinstance(value, list | tuple):
        return any(_has_size(item, sizes) for item in value[-1:])
    shape = getattr(value, "shape", ())
    return isinstance(shape, tuple) and not sizes.isdisjoint(shape)
