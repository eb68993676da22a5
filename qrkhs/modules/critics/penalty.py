"""A ridge penalty λₙ that shrinks with the number n of samples."""

import contextlib
from collections.abc import Iterator

from qrkhs._core.errors import InputError, normal_name, within

_USUAL_SAMPLES = 1000  # the n at which λₙ is the critic's `penalty`


class PenaltySchedule:
    """λₙ = penalty × (n / 1000)^(−decay).

    Args:
        decay: the exponent; "paper" for the one that gives the best rate; or None, which is 0
            unless a trainer matches its rollouts to its queries.
    """

    def __init__(self, decay: float | str | None) -> None:
        if isinstance(decay, str) and normal_name(decay) != "paper":
            raise InputError(f"penalty_decay must be 'paper' or a number in [0, 1], not {decay!r}")
        number = decay is not None and not isinstance(decay, str)
        self._decay = within("penalty_decay", decay, "[0, 1]") if number else decay
        self._told: tuple[float, bool] | None = None

    @contextlib.contextmanager
    def told(self, samples: float, matched: bool) -> Iterator[None]:
        """Say how many `samples` the rows inside stand for, and whether those are `matched`."""
        self._told = samples, matched
        try:
            yield
        finally:
            self._told = None

    def factor(self, rows: int, best: float, damping: bool = False) -> float:
        """λₙ / penalty for a fit to that many `rows`, where the `best` exponent is known.

        A penalty that is the `damping` of a natural gradient biases no mean, and shrinks only if
        that was asked for.
        """
        samples, matched = self._told or (rows, False)
        decay = self._decay
        if decay is None:
            decay = best if matched and not damping else 0.0
        exponent = best if isinstance(decay, str) else decay
        return float((max(samples, 1) / _USUAL_SAMPLES) ** -exponent)
