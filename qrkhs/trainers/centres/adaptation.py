"""Centres and scales that follow a policy to the states that it reaches as it improves."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator, Tensor, nn

from qrkhs._core.errors import InputError, warn
from qrkhs.modules import DeltaKernel
from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.centres.recentring import Move, drawn, planned_move
from qrkhs.modules.critics.baseline import StateValue
from qrkhs.modules.overrides import is_overridden, is_unmodified
from qrkhs.modules.policies.kernel_policy import KernelPolicy
from qrkhs.trainers.callbacks.centres import _CentreCallback
from qrkhs.trainers.callbacks.kernel import LearnKernel

if TYPE_CHECKING:
    from qrkhs.trainers.algorithms.actor_critic import ActorCritic

_EVERY = 5  # iterations between two moves
_REMEMBERED = 4096  # states,
_RENEWED = 410  # of which each iteration replaces a tenth
_STEPS_A_CENTRE, _MOST_CENTRES = 10, 512  # a baseline grows with the batch that it learns from


class Following:
    """Remembers where a policy has been, and moves its centres and its baseline's there.

    Args:
        insist: move the policy's centres even if they are the user's, and refuse a policy whose
            centres cannot move. Otherwise only what qrkhs chose is moved.
    """

    def __init__(self, insist: bool) -> None:
        self.insist = insist
        self._states: Tensor | None = None
        self._batch = 0

    def moves_policy(self, trainer: "ActorCritic") -> bool:
        """Whether the centres of the `trainer`'s policy are this object's to move."""
        obstacle = _obstacle(trainer)
        if self.insist and obstacle:
            raise InputError(f"the centres cannot follow {obstacle}; leave follow out")
        return self.insist or (not obstacle and _is_left_to_us(trainer))

    def remember(self, states: Tensor, first: Callable[[], Tensor], generator: Generator) -> None:
        """Take in some of an iteration's `states` [B, D]. The memory begins with `first()`."""
        fresh, self._batch = drawn(states, _RENEWED, generator), len(states)
        old = first() if self._states is None else self._states
        self._states = torch.cat([drawn(old, _REMEMBERED - len(fresh), generator), fresh])

    def move(self, trainer: "ActorCritic") -> None:
        """Before an iteration of the `trainer`, make the moves that are due."""
        if self._states is None or trainer.iteration % _EVERY:
            return
        policy, baseline = trainer.policy, trainer.critic.baseline
        if self.moves_policy(trainer) and (self.insist or not _keeps_weights(trainer)):
            move = planned_move(policy.basis, policy.weights, self._states, trainer.generator)
            trainer.resize(move.centres, move.weights, move.sources)
            _complete(policy.basis, move)
            trainer.log("policy/refit_error", move.error)
        if (
            type(baseline) is StateValue
            and is_unmodified(baseline)
            and baseline.basis.is_as_chosen()
        ):
            weights = baseline.weights.view(len(baseline.basis), -1).double()
            grows = baseline.basis.origin and baseline.basis.origin.open_count
            count = min(self._batch // _STEPS_A_CENTRE, _MOST_CENTRES) if grows else 0
            move = planned_move(baseline.basis, weights, self._states, trainer.generator, count)
            baseline.basis.centres, baseline.weights = move.centres, move.weights.flatten()
            _complete(baseline.basis, move)

    def state_dict(self, trainer: "ActorCritic") -> dict[str, Any]:
        """The memory, and which of the `trainer`'s bases are still as qrkhs chose them."""
        chosen = {name: basis.is_as_chosen() for name, basis in _bases(trainer)}
        return {"states": self._states, "batch": self._batch, "chosen": chosen}

    def load_state_dict(self, state: Mapping[str, Any], trainer: "ActorCritic") -> None:
        """Restore the `state` that `state_dict` gave, once the `trainer`'s modules are loaded."""
        self._states = None if state["states"] is None else state["states"].to(trainer.env.device)
        self._batch = state["batch"]
        for name, basis in _bases(trainer):
            basis.note_chosen(state["chosen"].get(name, False))


def _bases(trainer: "ActorCritic") -> Iterator[tuple[str, Basis]]:
    for name, part in (("policy", trainer.policy), ("baseline", trainer.critic.baseline)):
        if isinstance(basis := getattr(part, "basis", None), Basis):
            yield name, basis


def _complete(basis: Basis, move: Move) -> None:
    basis.kernel.load_state_dict(move.kernel.state_dict())
    basis.note_chosen()


def _obstacle(trainer: "ActorCritic") -> str | None:
    """Why the policy's centres cannot move, if they cannot."""
    policy = trainer.policy
    if not isinstance(policy, KernelPolicy):
        return "a policy other than gaussian or softmax"
    if isinstance(policy.kernel, DeltaKernel) or not policy.kernel.is_stationary:
        return "with this kernel, which is not like matern or rbf"
    if not (isinstance(policy.weights, nn.Parameter) and policy._only_weights_train()):
        return "while the weights are pruned or parametrised, or other parameters train"
    if any(isinstance(each, _CentreCallback | LearnKernel) for each in trainer.callbacks):
        return "beside a callback that changes the centres or the kernel"
    return None


def _is_left_to_us(trainer: "ActorCritic") -> bool:
    """Whether no choice or code of the user's may rely on what each weight stands for."""
    optimizer = trainer.optimizer
    plain = type(optimizer) is torch.optim.SGD and all(
        group["lr"] > 0 and not group["momentum"] and not group["weight_decay"]
        for group in optimizer.param_groups
    )
    own_steps = is_overridden(trainer, "training_step", "step", "gradient_oracle")
    policy = trainer.policy
    return plain and not own_steps and is_unmodified(policy) and policy.basis.is_as_chosen()


def _keeps_weights(trainer: "ActorCritic") -> bool:
    """Whether a user's object holds a copy of the weights, such as a running average."""
    policy = trainer.policy

    def is_copy(value: Any, depth: int = 2) -> bool:
        if isinstance(value, nn.Module):
            return any(map(is_copy, value.parameters()))
        if isinstance(value, Mapping):  # with the centres beside them, weights keep their meaning
            value = () if "basis.centres" in value else list(value.values())
        if isinstance(value, list | tuple):
            return depth > 0 and any(is_copy(item, depth - 1) for item in value[-8:])
        shapes = policy.weights.shape, (policy.weights.numel(),)
        if value is policy.weights or getattr(value, "shape", None) not in shapes:
            return False
        return not (isinstance(value, Tensor) and torch.equal(value.to(centres), centres))

    centres, ours = policy.centres, (policy, trainer.critic)
    for part in (trainer, trainer.estimator, *trainer.callbacks):
        users = not type(part).__module__.startswith("qrkhs.")
        for name, value in vars(part).items() if users else ():
            if not any(value is each for each in ours) and is_copy(value):
                warn(
                    f"{type(part).__name__}.{name} looks like a copy of the policy's weights, so "
                    "the centres stay where they are; pass follow=True if they may move"
                )
                return True
    return False
