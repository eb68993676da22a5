"""Random generators, and sampling from standard distributions.

Each sample is drawn on the generator's device and then moved to the device of the data.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Generator, Tensor

_LARGE_BATCH = 2**18  # above this many entries, `multinomial` is faster than NumPy's sampler


def seeded(*keys: object) -> Generator:
    """Return a generator that is seeded by `keys`. Different keys give independent generators."""
    return Generator().manual_seed(_seed_from(keys))


def _seed_from(keys: tuple[object, ...]) -> int:
    return int.from_bytes(hashlib.sha256(repr(keys).encode()).digest()[:8], "little")


def unseeded() -> Generator:
    """Return a generator that is seeded by the operating system."""
    generator = Generator()
    generator.seed()
    return generator


def numpy_generator(generator: Generator) -> np.random.Generator:
    """Return a NumPy generator seeded from `generator`. NumPy is faster for many small draws."""
    seed = torch.randint(2**62, (2,), generator=generator, device=generator.device)
    return np.random.default_rng(seed.tolist())


def uniform(shape: Sequence[int], generator: Generator, device: torch.device) -> Tensor:
    """Sample uniformly from [0, 1), in float64."""
    source = generator.device
    return torch.rand(*shape, generator=generator, dtype=torch.float64, device=source).to(device)


def normal(shape: Sequence[int], generator: Generator, device: torch.device) -> Tensor:
    """Sample from the standard normal distribution, in float64."""
    source = generator.device
    return torch.randn(*shape, generator=generator, dtype=torch.float64, device=source).to(device)


def binomial(count: Tensor, probability: Tensor, generator: Generator) -> Tensor:
    """Sample from Binomial(count, probability), in float64 and in a time independent of `count`."""
    count, probability = torch.broadcast_tensors(count.double(), probability.clamp(0, 1))
    source = generator.device
    drawn = torch.binomial(count.to(source), probability.to(source), generator=generator)
    return drawn.to(probability.device)


def pick(cumulative: Tensor, draws: int, generator: Generator) -> Tensor:
    """Sample indices [..., draws], given the `cumulative` sums [..., K] of their weights."""
    shape = (*cumulative.shape[:-1], draws)
    thresholds = (1 - uniform(shape, generator, cumulative.device)) * cumulative[..., -1:]
    return torch.searchsorted(cumulative.contiguous(), thresholds)


def categorical(probs: Tensor, generator: Generator) -> Tensor:
    """Sample one index [...] from each of the distributions `probs` [..., K]."""
    return pick(probs.cumsum(-1), 1, generator).squeeze(-1)


def multinomial(count: int, probs: Tensor, generator: Generator) -> Tensor:
    """Sample how often each outcome of `probs` [..., K] occurs in `count` draws, in float64.

    A large count is split down a binary tree of outcomes, with one binomial draw at each node. So
    the time does not grow with the count.
    """
    outcomes = probs.shape[-1]
    if count <= outcomes:
        drawn = pick(probs.cumsum(-1), count, generator)
        return torch.zeros_like(probs).scatter_add_(-1, drawn, probs.new_ones(drawn.shape))
    levels = [torch.nn.functional.pad(probs, (0, 2 ** (outcomes - 1).bit_length() - outcomes))]
    while levels[-1].shape[-1] > 1:
        levels.append(levels[-1][..., 0::2] + levels[-1][..., 1::2])
    counts = torch.full_like(levels[-1], count)
    for parent, children in zip(levels[:0:-1], levels[-2::-1], strict=True):
        left = binomial(counts, (children[..., 0::2] / parent).nan_to_num(0.0), generator)
        counts = torch.stack([left, counts - left], -1).flatten(-2)
    return counts[..., :outcomes]


def tallies(counts: Tensor, probs: Tensor, generator: Generator) -> Tensor:
    """Sample a multinomial over `probs` [K] for each of `counts` [n], and return them as [n, K].

    The time does not grow with the counts, and an outcome of probability 0 never occurs. NumPy
    assigns any rounding error to the last outcome, so the most likely one is swapped to the end.
    """
    if len(counts) * len(probs) > _LARGE_BATCH and (counts == counts[0]).all() and counts[0] > 0:
        return multinomial(int(counts[0]), probs.expand(len(counts), -1), generator)
    weights, totals = probs.cpu().numpy(), counts.cpu().numpy().astype(np.int64)
    random, shape = numpy_generator(generator), (len(totals), len(weights))
    if totals.sum() * 4 < shape[0] * shape[1]:
        cumulative, drawn = weights.cumsum(), np.zeros(shape)
        picked = cumulative.searchsorted((1 - random.random(totals.sum())) * cumulative[-1])
        np.add.at(drawn, (np.arange(len(totals)).repeat(totals), picked), 1)
    else:
        pair, swapped = [int(weights.argmax()), -1], weights / weights.sum()
        swapped[pair] = swapped[pair[::-1]]
        drawn = random.multinomial(totals, swapped).astype(np.float64)
        drawn[:, pair] = drawn[:, pair[::-1]]
    return torch.from_numpy(drawn).to(probs.device)


def batched_owners(counts: Tensor, batch_size: int) -> Iterator[Tensor]:
    """Split the draws of several groups into batches, and yield the group of each draw.

    Group i needs counts[i] draws, which may be too many to hold in memory at once.

    Examples:
        >>> [owners.tolist() for owners in batched_owners(torch.tensor([3, 0, 2]), 4)]
        [[0, 0, 0, 2], [2]]
    """
    ends = counts.long().cumsum(0)
    for start in range(0, int(ends[-1]), batch_size):
        draws = torch.arange(start, min(start + batch_size, int(ends[-1])), device=ends.device)
        yield torch.searchsorted(ends, draws, right=True)


@contextlib.contextmanager
def seeded_globals(*keys: object) -> Iterator[None]:
    """Seed PyTorch's global generator inside the block, and restore its state afterwards.

    This makes code that takes no generator, such as `nn.Linear`, reproducible.
    """
    state = torch.default_generator.get_state()
    torch.default_generator.manual_seed(_seed_from(keys))
    try:
        yield
    finally:
        torch.default_generator.set_state(state)
