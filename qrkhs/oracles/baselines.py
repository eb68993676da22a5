"""What REINFORCE subtracts from the return. No constant changes the mean of its X."""

from typing import Any, Protocol

from torch import Tensor

from qrkhs._core.errors import InputError, choice, within
from qrkhs.envs import TabularMDP
from qrkhs.envs.tabular import trajectories as paths

BASELINES = ("none", "usual", "value")
# The past counts for at most this many episodes, since the policy that played them has moved on.
_MEMORY = 16
ROUNDING = 1e-12  # returns that differ by less than this share are the same


class _Seen(Protocol):
    def _returns_seen(self) -> tuple[float, float] | None: ...


class LearnedValue:
    """A running mean of the returns of episodes that were paid for: the baseline "value".

    Attributes:
        value: the mean, or None before the first episode.
        stale: whether it needs new episodes, because the last estimate showed it none.

    >>> import torch
    >>> learned = LearnedValue()
    >>> learned.add(torch.tensor([1.0, 0.0]))
    >>> learned.value, learned.stale
    (0.5, False)
    """

    def __init__(self) -> None:
        self.value: float | None = None
        self.stale, self._episodes = True, 0.0

    def add(self, returns: Tensor) -> None:
        """Learn from the `returns` [n] of episodes that were played for this purpose."""
        self._merge(len(returns), float(returns.mean()))

    def observe(self, oracle: _Seen) -> None:
        """Learn from the classical samples that an estimator has drawn from a `ReinforceOracle`.

        Those episodes were charged and measured, so their returns cost nothing more. Call it once,
        after the estimate of `oracle`.
        """
        seen = oracle._returns_seen() if hasattr(oracle, "_returns_seen") else None
        if seen is None:
            self.stale = True
        else:
            self._merge(*seen)

    def state_dict(self) -> dict[str, Any]:
        """All that it has learned, as plain numbers."""
        return {"value": self.value, "episodes": self._episodes, "stale": self.stale}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the `state` that `state_dict` gave."""
        self.value, self._episodes, self.stale = state["value"], state["episodes"], state["stale"]

    def _merge(self, episodes: float, mean: float) -> None:
        self._episodes = min(self._episodes, _MEMORY) + episodes
        old = mean if self.value is None else self.value
        self.value, self.stale = old + (mean - old) * episodes / self._episodes, False


def resolve(
    env: TabularMDP, baseline: str | float, learned: LearnedValue | None
) -> tuple[float, float | None]:
    """The constant that `baseline` stands for, and the reward whose steady return equals it.

    X is zero on the episodes that pay that reward at every step. It is None if there is no such
    reward, and so no event to amplify.
    """
    usual, total = paths.usual_reward(env), paths.remaining_discounts(env)[0].item()
    if not isinstance(baseline, str):
        constant = within("baseline", baseline, "(-inf, inf)")
    elif (name := choice("baseline", baseline, BASELINES)) != "value":
        constant = usual * total if name == "usual" else 0.0
    elif learned is None or learned.value is None:
        raise InputError(
            "the baseline 'value' is learned from charged episodes; pass learned=LearnedValue() "
            "after its add(returns), or give a number"
        )
    else:
        constant = learned.value
    for reward in (usual, 0.0):
        if abs(constant - reward * total) <= ROUNDING * abs(constant):
            return reward * total, reward
    return constant, None
