"""The event outside which an oracle's X is zero: what amplitude amplification makes likelier."""

from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs.oracles import sampling as draws
from qrkhs.oracles.base import Bounds, FiniteOracle, Oracle, speaks_for

# A declared chance may pass 1 by this much, as a sum of rounded probabilities does.
_ROUNDING = 1e-9


class Event(ABC):
    """A set of outcomes outside which X is zero, so that E[X] = `chance`·E[X | event].

    A circuit must be able to tell from an outcome alone whether it lies in the event. Only the
    device sees an `Event`; an estimator sees hits and misses.

    Attributes:
        chance: the probability of the event, exactly.
    """

    chance: float

    @abstractmethod
    def sample_means(self, counts: Tensor, generator: Generator) -> Tensor:
        """Independent means of `counts` [n] draws of X from within the event, [n, d].

        Counts are whole numbers of at least 1, as float64. All randomness comes from `generator`.
        """

    def _moments(
        self, counts: Tensor, bounds: Bounds, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """The mean and the plain variance of `counts` [n] such draws, [n, d] each."""
        return draws.drawn_moments(
            lambda n: self.sample_means(counts.new_ones(n), generator), bounds, counts
        )


class EventfulOracle(Oracle):
    """An oracle that declares its own `Event`, for `qamplified` and `qadaptive`.

    Other oracles are eventful wherever X is not zero, which can be emulated if they are `listable`.
    """

    @abstractmethod
    def event(self) -> Event:
        """The event outside which X is zero."""


class ListedEvent(Event):
    """The outcomes of `listing` that `marked` [K] picks; by default, those that are not zero."""

    def __init__(self, listing: FiniteOracle, marked: Tensor | None = None) -> None:
        self.listing = listing
        self.marked = listing._rows.norms(torch.inf) > 0 if marked is None else marked
        self._weights = listing.probs * self.marked
        inside = float(self._weights.sum())
        self.chance = inside / (inside + float((listing.probs - self._weights).sum()))

    def sample_means(self, counts: Tensor, generator: Generator) -> Tensor:
        return draws.listed_means(self.listing, self._weights, counts, generator)

    def _moments(
        self, counts: Tensor, bounds: Bounds, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        return draws.listed_moments(self.listing, self._weights, counts, generator)


class SureEvent(Event):
    """All outcomes of `oracle`. There is nothing to amplify, and a hit is a classical sample.

    Attributes:
        by_default: whether it stands in for an event whose chance cannot be known.
    """

    chance = 1.0

    def __init__(self, oracle: Oracle, by_default: bool = False) -> None:
        self._oracle, self.by_default = oracle, by_default

    def sample_means(self, counts: Tensor, generator: Generator) -> Tensor:
        return draws.means(self._oracle, counts, generator)

    def _moments(
        self, counts: Tensor, bounds: Bounds, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        return draws.moments(self._oracle, counts, generator)


def event_of(oracle: Oracle, generator: Generator) -> Event:
    """The event that `oracle` declares, or else the one where X is not zero.

    The chance of that one is unknown if the oracle can only be sampled. A pool would miss exactly
    the rare outcomes that matter, so such an oracle gets the sure event, which is always right.
    """
    if isinstance(oracle, EventfulOracle):
        return _checked(oracle.event(), oracle)
    if speaks_for(oracle, "_own_event", "mean"):
        return draws.unchecked(oracle)._own_event
    listing = draws.exact_listing(oracle, generator)
    return SureEvent(oracle, by_default=True) if listing is None else ListedEvent(listing)


def _checked(event: Event, oracle: Oracle) -> Event:
    """A user's `event`, unless it contradicts what else is known of `oracle`."""
    name = f"{type(oracle).__name__}.event()"
    if not isinstance(event, Event):
        raise InputError(f"{name} must give an Event, not a {type(event).__name__}")
    chance = float(getattr(event, "chance", torch.nan))
    if not 0 <= chance <= 1 + _ROUNDING:
        raise InputError(f"{name} has the chance {chance}; set its `chance` to a number in [0, 1]")
    if float(oracle.mean().norm()) > (chance * oracle.bounds().l2) * (1 + _ROUNDING):
        raise InputError(
            f"{name} has the chance {chance:g}, too small for the oracle's mean; "
            "the event must hold every outcome where X is not zero"
        )
    return event
