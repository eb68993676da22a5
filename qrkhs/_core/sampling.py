"""Random draws. Each is made on the generator's device and moved to where the data is."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Generator, Tensor

_MANY_TALLIES = 2**18  # from here on PyTorch's tree of binomials beats NumPy's chain of them


def seeded(*keys: object) -> Generator:
    """A generator whose stream is fixed by `keys` and unrelated to that of any other keys."""
    digest = hashlib.sha256(repr(keys).encode()).digest()
    return Generator().manual_seed(int.from_bytes(digest[:8], "little"))


def unseeded() -> Generator:
    """A generator seeded by the operating system."""
    generator = Generator()
    generator.seed()
    return generator


def numpy_stream(generator: Generator) -> np.random.Generator:
    """A NumPy generator seeded from `generator`, for loops of many small draws."""
    seed = torch.randint(2**62, (2,), generator=generator, device=generator.device)
    return np.random.default_rng(seed.tolist())


def uniform(shape: Sequence[int], generator: Generator, device: torch.device) -> Tensor:
    """Draws from [0, 1)."""
    where = generator.device
    return torch.rand(*shape, generator=generator, dtype=torch.float64, device=where).to(device)


def normal(shape: Sequence[int], generator: Generator, device: torch.device) -> Tensor:
    """Standard normal draws."""
    where = generator.device
    return torch.randn(*shape, generator=generator, dtype=torch.float64, device=where).to(device)


def binomial(count: Tensor, chance: Tensor, generator: Generator) -> Tensor:
    """Binomial draws as float64, in a time that does not depend on `count`."""
    count, chance = torch.broadcast_tensors(count.double(), chance.clamp(0, 1))
    where = generator.device
    return torch.binomial(count.to(where), chance.to(where), generator=generator).to(chance.device)


def pick(cumulative: Tensor, draws: int, generator: Generator) -> Tensor:
    """Indices [..., draws] from running sums of weights [..., K]."""
    shape = (*cumulative.shape[:-1], draws)
    level = (1 - uniform(shape, generator, cumulative.device)) * cumulative[..., -1:]
    return torch.searchsorted(cumulative.contiguous(), level)


def categorical(probs: Tensor, generator: Generator) -> Tensor:
    """One index [...] for each distribution [..., K]."""
    return pick(probs.cumsum(-1), 1, generator).squeeze(-1)


def multinomial(count: int, probs: Tensor, generator: Generator) -> Tensor:
    """How often each outcome comes up in `count` draws, as float64 [..., K].

    The count is split down a binary tree by binomial draws, so any count takes the same time.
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
    """How often each outcome of `probs` [K] comes up in each of `counts` [n] draws, [n, K].

    The time does not grow with the counts, and an outcome of chance 0 never comes up.
    """
    if len(counts) * len(probs) > _MANY_TALLIES and (counts == counts[0]).all() and counts[0] > 0:
        return multinomial(int(counts[0]), probs.expand(len(counts), -1), generator)
    chances, totals = probs.cpu().numpy(), counts.cpu().numpy().astype(np.int64)
    stream, shape = numpy_stream(generator), (len(totals), len(chances))
    if totals.sum() * 4 < shape[0] * shape[1]:
        cumulative, drawn = chances.cumsum(), np.zeros(shape)
        picked = cumulative.searchsorted((1 - stream.random(totals.sum())) * cumulative[-1])
        np.add.at(drawn, (np.arange(len(totals)).repeat(totals), picked), 1)
    else:
        # NumPy gives the last outcome what rounding leaves over, so that must be a likely one.
        pair, swapped = [int(chances.argmax()), -1], chances / chances.sum()
        swapped[pair] = swapped[pair[::-1]]
        drawn = stream.multinomial(totals, swapped).astype(np.float64)
        drawn[:, pair] = drawn[:, pair[::-1]]
    return torch.from_numpy(drawn).to(probs.device)


@contextlib.contextmanager
def seeded_globals(*keys: object) -> Iterator[None]:
    """Let code that is not ours, such as `nn.Linear`, draw repeatably and leave no trace."""
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(seeded(*keys).get_state())
        yield
