"""What CQRNAC needs in place of classical episodes, with `rollouts=0`. It reads only the policy."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows
from qrkhs.modules import Policy
from qrkhs.trainers.callbacks import GrowCentres, LearnKernel, ThinCentres
from qrkhs.trainers.replay_buffer import Samples

if TYPE_CHECKING:
    from qrkhs.trainers.algorithms.actor_critic import ActorCritic


def check_dataless(trainer: "ActorCritic", precondition: bool) -> None:
    """Refuse whatever in a `trainer` needs classical episodes, such as a wish to `precondition`."""
    trainer._task_.require_table("rollouts=0")
    learners = GrowCentres, ThinCentres, LearnKernel
    needs = [type(c).__name__ for c in trainer.callbacks if isinstance(c, learners)]
    needs += ["precondition"] * precondition + ["exact_critic"] * trainer.exact_critic
    needs += ["the target bootstrap"] * (trainer.targets == "bootstrap")
    if needs:
        raise InputError(
            f"{needs[0]} needs classical data, and rollouts=0 has none; leave out one of the two"
        )


@torch.no_grad()
def all_pairs(policy: Policy) -> tuple[Samples, OuterRows]:
    """Every pair, weighted by π(a|s) alone and without an advantage, and its score."""
    chances = policy.probabilities().flatten()
    pairs, count = torch.arange(len(chances), device=chances.device), policy.n_actions
    return Samples(pairs // count, pairs % count, 0 * chances, chances), policy.all_scores()


def curvature_bound(pairs: Samples, scores: OuterRows) -> Tensor:
    """max_s E[‖∇log π‖² | s], which no occupancy of mass 1 lets the Fisher matrix exceed."""
    return pairs.states.bincount(pairs.weights * scores.norms(2).square()).max()
