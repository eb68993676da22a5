"""Adding centres to a kernel policy in states that it reaches only as it improves.

Far from all centres every feature is zero, so no gradient can change the policy there. This
remedy is not in the paper.
"""

from collections.abc import Callable

from torch import Tensor, nn

from qrkhs._core.errors import warn
from qrkhs.modules import Policy
from qrkhs.modules.policies.kernel_policy import KernelPolicy
from qrkhs.trainers.callbacks.centres import with_new_centres

_MAX_WEIGHTS = 2048  # with more, the critic's dense linear solve would dominate the running time


def cover_new_states(
    policy: Policy,
    states: Tensor,
    iteration: int,
    allows: Callable[[int], bool],
    resize: Callable[[Tensor, Tensor, Tensor], None],
) -> None:
    """Add centres with zero weight at uncovered states, or warn if none can be added.

    Args:
        policy: the policy. Nothing happens unless it is a kernel policy whose basis may grow.
        states: the states visited in this iteration, [B, D].
        iteration: the number of this iteration.
        allows: tells whether training could continue with a given number of parameters.
        resize: installs new centres, weights and sources, as `Trainer.resize` does.
    """
    room = getattr(getattr(policy, "basis", None), "room", None)
    if room is None or not isinstance(policy, KernelPolicy):
        return
    count, outputs = len(policy.centres), policy.weights.shape[-1]
    spare = min(room.most, _MAX_WEIGHTS // outputs) - count
    if spare <= 0 and iteration.bit_count() > 1:
        return  # with no room left we can only warn, so look only at iterations 1, 2, 4, 8, ...
    uncovered = room.missed(policy.kernel, policy.centres, states.to(policy.centres))
    if not len(uncovered):
        return
    dim = sum(parameter.numel() for parameter in policy.trainable())
    trainable = isinstance(policy.weights, nn.Parameter) and policy.weights.requires_grad
    if spare > 0 and trainable and allows(dim + min(spare, len(uncovered)) * outputs):
        was_default = policy.basis.is_as_chosen()
        resize(*with_new_centres(policy.centres, policy.weights.detach(), uncovered[:spare]))
        policy.basis.note_chosen(was_default)
    elif iteration > 1 and (spare > 0 or count < room.most):
        cause = " (none are added: the budget or an array of yours is sized to them)"
        warn(
            "the policy has reached states that its centres do not cover, and cannot learn "
            f"there{cause if spare > 0 and trainable else ''}; give it centres for them, or a "
            "kernel that reaches further, such as matern"
        )
