"""The paper's n₂ = n₁: the critic gets as many episodes as the estimator gets queries."""

from collections.abc import Callable

from qrkhs._core.sampling import seeded
from qrkhs.trainers.base import Trainer

_FIRST_SHARE = 8  # the first stage has one episode for this many of the last iteration's queries
_MOST_GROWTH = 32  # of the episodes in one stage, since few of them give a poor price
_SLACK = 1.02  # a price this near to the episodes counts as met


def match_episodes(trainer: Trainer, least: int, learn: Callable[[int], None]) -> int:
    """Give the critic this iteration's episodes, and return their number.

    They are the trainer's budget. Under an ε the estimate's price follows the critic's bounds, so
    episodes are added in stages until they meet it.

    Args:
        trainer: an actor-critic.
        least: the fewest episodes under an ε. A critic that has seen no reward costs nothing.
        learn: plays that many more episodes, and fits the critic to all of them.
    """
    if trainer.budget is not None or type(trainer).gradient_oracle is Trainer.gradient_oracle:
        learn(trainer.budget or least)
        return trainer.budget or least
    last = int(trainer.history[-1].get("estimator/queries", 0)) if trainer.history else 0
    played, wanted = 0, max(least, last // _FIRST_SHARE)
    while wanted > _SLACK * played:
        learn(wanted - played)
        played, price = wanted, _price(trainer)
        wanted = price if price <= 3 * played else min(price // 2, _MOST_GROWTH * played)
    return played


def _price(trainer: Trainer) -> int:
    """What an estimate would cost now. Only that is kept of this trial run."""
    found = trainer.estimator.estimate(
        trainer.gradient_oracle(),
        epsilon=trainer.epsilon,
        delta=trainer.delta,
        generator=seeded("price"),
    )
    return int(found.queries)
