"""Events outside which an oracle's X is zero, such as "the episode earns a reward".

If such an event is rare, amplitude amplification can make it more likely, and E[X] can be estimated
from the samples that fall inside it (the *hits*). This is our addition to the paper.
"""

from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs.oracles import sampling
from qrkhs.oracles.base import Bounds, FiniteOracle, Oracle
from qrkhs.oracles.overrides import shortcut_applies

_TOLERANCE = 1e-9  # the relative rounding error allowed in the probability that a user declares


class Event(ABC):
    """A set of outcomes outside which X is zero, so that E[X] = P(event) E[X | event].

    A circuit must be able to decide from an outcome alone whether it lies in the event. Only the
    device has access to an `Event`. An estimator sees only whether each shot hit the event.

    Attributes:
        chance: the exact probability P(event).
    """

    chance: float

    @abstractmethod
    def sample_means(self, counts: Tensor, generator: Generator) -> Tensor:
        """Return independent means of `counts` [n] samples of X given the event, [n, d].

        The counts are integers of at least 1, stored as float64. All randomness must come from
        `generator`.
        """

    def _moments(self, counts: Tensor, bounds: Bounds, generator: Generator) -> sampling.Moments:
        """Return the mean and biased variance of `counts` [n] samples in the event, [n, d] each."""
        return sampling.drawn_moments(
            lambda n: self.sample_means(counts.new_ones(n), generator), bounds, counts
        )


class EventfulOracle(Oracle):
    """An oracle that declares the `Event` which `qamplified` and `qadaptive` should amplify.

    For any other oracle the event is X ≠ 0, which can be emulated only if the oracle is `listable`.
    """

    @abstractmethod
    def event(self) -> Event:
        """Return the event outside which X is zero."""


class ListedEvent(Event):
    """The outcomes of `listing` where `marked` [K] is True; by default, those where X ≠ 0."""

    def __init__(self, listing: FiniteOracle, marked: Tensor | None = None) -> None:
        self.listing = listing
        self.marked = listing._rows.norms(torch.inf) > 0 if marked is None else marked
        self._weights = listing.probs * self.marked
        inside = float(self._weights.sum())
        self.chance = inside / (inside + float((listing.probs - self._weights).sum()))

    def sample_means(self, counts: Tensor, generator: Generator) -> Tensor:
        return sampling.listed_means(self.listing, self._weights, counts, generator)

    def _moments(self, counts: Tensor, bounds: Bounds, generator: Generator) -> sampling.Moments:
        return sampling.listed_moments(self.listing, self._weights, counts, generator)


class SureEvent(Event):
    """The event that contains all outcomes of `oracle`, so there is nothing to amplify.

    Every shot is a hit, and gives one classical sample.

    Attributes:
        by_default: True if this is a fallback, because the probability of X ≠ 0 is unknown.
    """

    chance = 1.0

    def __init__(self, oracle: Oracle, by_default: bool = False) -> None:
        self._oracle, self.by_default = oracle, by_default

    def sample_means(self, counts: Tensor, generator: Generator) -> Tensor:
        return sampling.means(self._oracle, counts, generator)

    def _moments(self, counts: Tensor, bounds: Bounds, generator: Generator) -> sampling.Moments:
        return sampling.moments(self._oracle, counts, generator)


def event_of(oracle: Oracle, generator: Generator) -> Event:
    """Return the event that `oracle` declares, or else the event X ≠ 0.

    If the oracle can only be sampled, the probability of X ≠ 0 is unknown, and a pool would miss
    the rare outcomes that matter. Such an oracle gets the sure event, which is always valid.
    """
    if isinstance(oracle, EventfulOracle):
        return _checked(oracle.event(), oracle)
    if shortcut_applies(oracle, "_own_event", "mean"):
        return oracle._own_event
    listing = sampling.exact_listing(oracle, generator)
    return SureEvent(oracle, by_default=True) if listing is None else ListedEvent(listing)


def _checked(event: Event, oracle: Oracle) -> Event:
    """Return a user's `event`, after checking that it satisfies ‖E[X]‖ ≤ P(event) max ‖X‖."""
    name = f"{type(oracle).__name__}.event()"
    if not isinstance(event, Event):
        raise InputError(f"{name} must give an Event, not a {type(event).__name__}")
    probability = float(getattr(event, "chance", torch.nan))
    if not 0 <= probability <= 1 + _TOLERANCE:
        raise InputError(f"{name} has chance={probability}; set its `chance` to a number in [0, 1]")
    if float(oracle.mean().norm()) > (probability * oracle.bounds().l2) * (1 + _TOLERANCE):
        raise InputError(
            f"{name} has chance={probability:g}, which is too small for the oracle's mean; "
            "the event must contain every outcome where X is not zero"
        )
    return event
