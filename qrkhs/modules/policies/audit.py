"""Checks, during training, of a user's policy and of the gradient formulas that it provides."""

import torch

from qrkhs._core import autodiff
from qrkhs._core.errors import warn
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import normal, seeded
from qrkhs.envs import Environment
from qrkhs.modules.overrides import is_overridden
from qrkhs.modules.policies.base import Policy, score_batch
from qrkhs.modules.policies.checks import check_policy
from qrkhs.modules.policies.gaussian import Gaussian, pullback_batch
from qrkhs.modules.policies.gradients import Batch, matches_autograd

_STATES = 64  # the number of random states on which an override is tested
_TOLERANCE = 1e-6  # the allowed difference from autograd, as a fraction of the largest entry


@torch.no_grad()
def audit(policy: Policy, env: Environment) -> None:
    """Warn if an overridden `scores` or `pullback` differs from autograd through `forward`.

    The override is still used, because the difference may be intended, as with clipped scores.
    The checks of `check_policy` are repeated too, since the first weights may have hidden a fault.
    """
    check_policy(policy, env, again=True)
    if not is_overridden(policy, "scores", "pullback"):
        return
    generator, typical = seeded("audit"), env.typical_states()
    states = torch.randint(len(typical), (_STATES,), generator=generator).to(typical.device)
    states = typical[states] if policy.spaces.states is None else states
    base_class = Gaussian if isinstance(policy, Gaussian) else Policy
    if is_overridden(policy, "scores"):
        actions = base_class.sample(policy, states, generator)  # type: ignore[arg-type]
        _compare(policy, "scores", score_batch(policy, states, actions))
    if isinstance(policy, Gaussian) and is_overridden(policy, "pullback"):
        directions = normal((_STATES, policy.spaces.action_dim), generator, states.device)
        _compare(policy, "pullback", pullback_batch(policy, states, directions))


def _compare(policy: Policy, method: str, batch: Batch) -> None:
    rows = getattr(policy, method)(batch.states, batch.operands)
    if not isinstance(rows, OuterRows) or matches_autograd(batch, rows, _TOLERANCE):
        return
    if _is_repeatable(batch):
        warn(
            f"{type(policy).__name__}.{method} differs from autograd through forward, so the "
            "gradient is not this policy's; remove the override to get autograd's"
        )


@torch.enable_grad()
def _is_repeatable(batch: Batch) -> bool:
    """Return False if autograd differs even from itself, as it does through a layer with shots."""
    first, second = (autodiff.gradient(batch().sum(), batch.parameters) for _ in range(2))
    return not (first - second).abs().max() > _TOLERANCE * first.abs().max()
