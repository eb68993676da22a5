"""The schedule by which a critic's ridge penalty λₙ shrinks with the number n of samples."""

import contextlib
from collections.abc import Iterator

from qrkhs._core.errors import InputError, normal_name, within

_REFERENCE_SAMPLES = 1000  # the n at which λₙ equals the critic's `penalty`


class PenaltySchedule:
    """The schedule λₙ = penalty × (n / 1000)^(−decay).

    Args:
        decay: the exponent, or "paper" for the one with the best convergence rate. None means
            "paper" if the trainer matches the number of rollouts to its queries, and 0 otherwise.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Lemma 3.4.
    """

    def __init__(self, decay: float | str | None) -> None:
        if isinstance(decay, str) and normal_name(decay) != "paper":
            raise InputError(f"penalty_decay must be 'paper' or a number in [0, 1], not {decay!r}")
        is_number = decay is not None and not isinstance(decay, str)
        self._decay = within("penalty_decay", decay, "[0, 1]") if is_number else decay
        self._sample_count: tuple[float, bool] | None = None

    @contextlib.contextmanager
    def with_sample_count(self, samples: float, matched: bool) -> Iterator[None]:
        """Set n for the fits inside the block, where one row of data may stand for many samples.

        Args:
            samples: n.
            matched: True if the trainer matches the number of rollouts to its queries.
        """
        self._sample_count = samples, matched
        try:
            yield
        finally:
            self._sample_count = None

    def factor(self, rows: int, best: float, damping: bool = False) -> float:
        """Return λₙ / penalty.

        Args:
            rows: the number of rows in the fit, which is n unless the trainer has set n.
            best: the exponent that "paper" stands for.
            damping: True if the penalty only damps a natural gradient. It then adds no bias to an
                estimated mean, so it shrinks only if the user has set a decay.
        """
        samples, matched = self._sample_count or (rows, False)
        decay = self._decay
        if decay is None:
            decay = best if matched and not damping else 0.0
        exponent = best if isinstance(decay, str) else decay
        return float((max(samples, 1) / _REFERENCE_SAMPLES) ** -exponent)
