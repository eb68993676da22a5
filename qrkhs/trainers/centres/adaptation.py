"""Moving the centres and length scales of a policy and its baseline to the states that it visits.

This is CQRNAC's option `follow`, which is not in the paper. The first centres come from a random
policy's states, which say little about where a good policy goes. eligibility.py decides which
centres may move, and `modules/centres/recentring.py` computes each move.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.once import WarnOnce
from qrkhs.modules import Critic, Policy
from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.centres.recentring import Move, planned_move, sample_states
from qrkhs.modules.critics.baseline import StateValue
from qrkhs.modules.policies.kernel_policy import KernelPolicy
from qrkhs.trainers.centres.eligibility import baseline_may_move

_MOVE_EVERY = 5  # iterations between two moves
_MEMORY_SIZE = 4096  # the visited states that are kept, from which new centres are chosen
_NEW_STATES = 410  # each iteration replaces a tenth of them, so that old states fade out
_STEPS_PER_CENTRE = 10  # a baseline grows to one centre for this many steps of a batch
_MAX_BASELINE_CENTRES = 512  # limits that growth, and so the cost of fitting the baseline


class CentreAdaptation:
    """Keeps a sample of the recently visited states, and moves centres there.

    Args:
        forced: whether the user passed `follow=True`. The policy's centres then move even if the
            user chose them, and it is an error if they cannot move.
    """

    def __init__(self, forced: bool) -> None:
        self.forced, self.warn = forced, WarnOnce()
        self._states: Tensor | None = None
        self._batch_size = 0

    def remember(self, states: Tensor, initial: Callable[[], Tensor], generator: Generator) -> None:
        """Add some of an iteration's `states` [B, D] to the memory, which starts as `initial()`."""
        new, self._batch_size = sample_states(states, _NEW_STATES, generator), len(states)
        old = initial() if self._states is None else self._states
        self._states = torch.cat([sample_states(old, _MEMORY_SIZE - len(new), generator), new])

    def is_due(self, iteration: int) -> bool:
        """Return True if the centres should move once that many iterations are complete."""
        return self._states is not None and iteration % _MOVE_EVERY == 0

    def is_check_due(self, iteration: int) -> bool:
        """Return True at the start and at each move: the times to say what has been turned off."""
        return iteration % _MOVE_EVERY == 0

    def move_policy(
        self, policy: KernelPolicy, generator: Generator, resize: Callable, log: Callable
    ) -> None:
        """Move the policy's centres. `resize` installs them, and updates optimiser and critic."""
        assert self._states is not None
        move = planned_move(policy.basis, policy.weights, self._states, generator)
        resize(move.centres, move.weights, move.sources)
        _set_length_scales(policy.basis, move)
        log("policy/refit_error", move.error)

    def move_baseline(self, baseline: StateValue, generator: Generator) -> None:
        """Move the baseline's default centres, and add more unless the user set their number."""
        if self._states is None or not baseline_may_move(baseline):
            return
        weights = baseline.weights.view(len(baseline.basis), -1).double()
        grows = baseline.basis.origin and baseline.basis.origin.open_count
        count = min(self._batch_size // _STEPS_PER_CENTRE, _MAX_BASELINE_CENTRES) if grows else 0
        move = planned_move(baseline.basis, weights, self._states, generator, count)
        baseline.basis.centres, baseline.weights = move.centres, move.weights.flatten()
        _set_length_scales(baseline.basis, move)

    def state_dict(self, policy: Policy, critic: Critic) -> dict[str, Any]:
        """Return the memory, and which of the two sets of centres the user has left unchanged."""
        chosen = {name: basis.is_as_chosen() for name, basis in _bases(policy, critic)}
        return {"states": self._states, "batch": self._batch_size, "chosen": chosen}

    def load_state_dict(
        self, state: Mapping[str, Any], policy: Policy, critic: Critic, device: torch.device
    ) -> None:
        """Restore a `state` from `state_dict`. Load the `policy` and the `critic` first."""
        self._states = None if state["states"] is None else state["states"].to(device)
        self._batch_size = state["batch"]
        for name, basis in _bases(policy, critic):
            basis.note_chosen(state["chosen"].get(name, False))


def new_adaptation(follow: object, possible: bool) -> CentreAdaptation | None:
    """Check the option `follow`, and return the adaptation that it asks for, if any."""
    if follow is not None and not isinstance(follow, bool):
        raise InputError(f"follow must be true, false or None, not {follow!r}")
    if follow and not possible:
        raise InputError(
            "follow needs the preconditioned step and a task without a table; leave it out"
        )
    return CentreAdaptation(forced=bool(follow)) if possible and follow is not False else None


def _bases(policy: Policy, critic: Critic) -> Iterator[tuple[str, Basis]]:
    for name, module in (("policy", policy), ("baseline", critic.baseline)):
        basis = getattr(module, "basis", None)
        if isinstance(basis, Basis):
            yield name, basis


def _set_length_scales(basis: Basis, move: Move) -> None:
    """Install the move's length scales, and record that qrkhs, not the user, changed the basis."""
    basis.kernel.load_state_dict(move.kernel.state_dict())
    basis.note_chosen()
