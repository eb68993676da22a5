"""Classical draws from any oracle, by the quickest exact way that it offers.

A *classical sample* is what `Oracle.sample_means` averages. It is X itself, except where one query
plays an episode of which X uses a single step: there it is the mean of X over that episode.
Our oracles offer shortcuts under private names, which `speaks_for` checks before each use.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.sampling import binomial, tallies
from qrkhs.oracles.base import POOL_SIZE, Bounds, FiniteOracle, Oracle, speaks_for

_NUMBERS_AT_ONCE = 2**21
_ROUNDING = 1e-9  # of a mean, relative to the mean norm


def means(oracle: Oracle, counts: Tensor, generator: Generator) -> Tensor:
    """Independent means of `counts` [n] classical samples, [n, d]; zeros where a count is 0."""
    if speaks_for(oracle, "_draw_means", "sample_means"):
        return unchecked(oracle)._draw_means(counts, generator)
    if (law := sample_law(oracle, generator)) is not None:
        return listed_means(law, law.probs, counts, generator)
    found = counts.new_zeros(len(counts), oracle.dim)
    for count in counts[counts > 0].unique().tolist():
        same = counts == count
        found[same] = oracle.sample_means(int(count), int(same.sum()), generator).to(found)
    return found


def moments(oracle: Oracle, counts: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """The mean and the plain (1/n) variance of `counts` [n] classical samples, [n, d] each.

    Both are zeros where a count is 0. Unless the samples can be listed, each one is drawn.
    """
    if (law := sample_law(oracle, generator)) is not None:
        return listed_moments(law, law.probs, counts, generator)
    if not speaks_for(oracle, "_own_event", "mean", "sample_means"):
        return drawn_moments(
            lambda n: oracle.sample_means(1, n, generator), oracle.bounds(), counts
        )
    event = unchecked(oracle)._own_event
    hits = binomial(counts, counts.new_tensor(event.chance), generator)
    mean, variance = drawn_moments(
        lambda n: event.sample_means(hits.new_ones(n), generator), oracle.bounds(), hits
    )
    share = (hits / counts.clamp_min(1))[:, None]
    return share * mean, share * (variance + (1 - share) * mean.square())


def listed_moments(
    law: FiniteOracle, probs: Tensor, counts: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """`moments` of `counts` [n] draws among the outcomes of `law`, with weights `probs` [K]."""
    centre = law._rows.combine(probs / probs.sum())
    sums, step = counts.new_zeros(2, len(counts), law.dim), _NUMBERS_AT_ONCE // len(probs) + 1
    for part, total in zip(counts.split(step), sums.split(step, 1), strict=True):
        drawn, done = tallies(part, probs, generator), 0
        for block in law._rows.blocks():
            gaps = block - centre
            total += drawn[:, done : done + len(block)] @ torch.stack([gaps, gaps.square()])
            done += len(block)
    return _from_sums(sums, centre, counts)


def drawn_moments(
    draw: Callable[[int], Tensor], bounds: Bounds, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """`moments` of `counts` [n] draws within `bounds`, where `draw(k)` gives k of them, [k, d]."""
    centre = ((bounds.low + bounds.high) / 2).nan_to_num(0, 0, 0)
    ends, step = counts.long().cumsum(0), max(1, _NUMBERS_AT_ONCE // len(centre))
    sums, total = counts.new_zeros(2, len(counts), len(centre)), int(ends[-1])
    limits.check_size("samples to draw one by one", total, limits.PLAYED_STEPS, "raise epsilon")
    for start in range(0, total, step):
        gaps = (draw(min(step, total - start)) - centre).to(sums)
        numbers = start + torch.arange(len(gaps), device=ends.device)
        owner = torch.searchsorted(ends, numbers, right=True)
        sums[0].index_add_(0, owner, gaps)
        sums[1].index_add_(0, owner, gaps.square())
    return _from_sums(sums, centre, counts)


def _from_sums(sums: Tensor, centre: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """From Σ (X − centre) and Σ (X − centre)², which lose no digits where X is far from 0."""
    first, second = sums / counts.clamp_min(1)[:, None]
    return (centre + first) * (counts > 0)[:, None], (second - first.square()).clamp_min(0)


def effort(oracle: Oracle, samples: float) -> float:
    """About how many episodes could be played in the time that a mean of `samples` draws takes."""
    if speaks_for(oracle, "_draw_effort", "sample_means"):
        return unchecked(oracle)._draw_effort(samples)
    return 0 if oracle.listable else samples


def pool(oracle: Oracle, generator: Generator) -> FiniteOracle:
    """The list of the classical samples, or else a pool of them, which knows its `floor`."""
    if (law := sample_law(oracle, generator)) is not None:
        return law
    if speaks_for(oracle, "_draw_pool", "sample_means"):
        found = unchecked(oracle)._draw_pool(generator)
    else:
        found = FiniteOracle.pool(oracle.sample_means(1, POOL_SIZE, generator))
    found._declared = oracle.bounds()
    return found


def stand_in(oracle: Oracle, generator: Generator) -> FiniteOracle:
    """A pool of draws of X, for an `oracle` that has no `exact_listing`."""
    if speaks_for(oracle, "listed", "mean"):
        return oracle.listed(generator)
    return Oracle.listed(oracle, generator)


def listed_means(law: FiniteOracle, probs: Tensor, counts: Tensor, generator: Generator) -> Tensor:
    """Means [n, d] of `counts` [n] draws among the outcomes of `law`, with weights `probs` [K]."""
    parts = counts.split(max(1, _NUMBERS_AT_ONCE // len(probs)))
    shares = (tallies(part, probs, generator) / part.clamp_min(1)[:, None] for part in parts)
    return torch.cat([law._rows.combine(share) for share in shares])


def exact_listing(oracle: Oracle, generator: Generator) -> FiniteOracle | None:
    """`oracle.listed`, if that is X itself: no pool in its place, and no base class's X."""
    if not oracle.listable:
        return None
    listing = oracle.listed(generator)
    if listing is not oracle and listing.floor is not None:
        return None
    if speaks_for(oracle, "listed", "mean"):
        return listing
    gap = (listing._rows.combine(listing.probs) - oracle.mean()).norm()
    return listing if gap <= _ROUNDING * (listing.probs @ listing._rows.norms(2)) else None


def sample_law(oracle: Oracle, generator: Generator) -> FiniteOracle | None:
    """The list of the classical samples, if there is one."""
    if speaks_for(oracle, "_sample_law", "sample_means"):
        return unchecked(oracle)._sample_law
    if speaks_for(oracle, "listed", "sample_means"):
        return exact_listing(oracle, generator)
    return None


def unchecked(oracle: Oracle) -> Any:
    """`oracle`, for a shortcut that the base class does not declare."""
    return oracle
