"""What a real quantum computer can do: how deep its circuits may be, and how noisy they are."""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole, within

# An algorithm for a perfect computer runs unchanged if noise spoils it with at most this share of
# δ, which its own guarantee leaves over.
_NEGLIGIBLE = 0.05
# The noise levels that a refusal may name, from 0.99 down to 1e-18 with two digits each.
_LEVELS = [float(f"{digits}e{-power}") for power in range(2, 20) for digits in range(99, 9, -1)]


@dataclass(frozen=True)
class Hardware:
    """The two limits of a quantum computer. Neither touches a classical sample.

    Args:
        max_depth: the most oracle calls in one circuit, or None for any number.
        noise: the chance that one oracle call depolarises the whole state.

    >>> round(Hardware(noise=1e-3).survival(1000), 3)
    0.368
    """

    max_depth: int | None = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        if self.max_depth is not None:
            object.__setattr__(self, "max_depth", whole("max_depth", self.max_depth))
        noise = 0.0 if self.noise is None else within("noise", self.noise, "[0, 1)")
        object.__setattr__(self, "noise", noise)

    @property
    def ideal(self) -> bool:
        """Whether it has neither limit."""
        return self.max_depth is None and not self.noise

    def survival(self, calls: Any) -> Any:
        """The chance that a circuit of `calls` oracle calls gives its ideal outcome.

        Otherwise the outcome is uniformly random. `calls` is a number, an array or a tensor.
        """
        # 1 − noise would round a very low level away.
        return math.e ** (math.log1p(-self.noise) * calls)


IDEAL = Hardware()
LIMITS = ("max_depth", "noise")


def hardware_of(device: Any) -> Hardware:
    """What `device` declares. A subclass that has a `hardware` of its own kind is ideal."""
    found = getattr(device, "hardware", None)
    return found if isinstance(found, Hardware) else IDEAL


def deepest(hardware: Hardware, decay: float) -> int:
    """The most calls, at least 1, that `hardware` allows and that decay by at most e^−`decay`."""
    lasting = decay / -math.log1p(-hardware.noise) if hardware.noise else math.inf
    return max(1, int(min(lasting, hardware.max_depth or math.inf, 2 * limits.QUERIES)))


def spares(hardware: Hardware, depth: float, queries: float, delta: float) -> bool:
    """Whether circuits of up to `depth` calls, `queries` in all, may take `hardware` for ideal."""
    fits = depth <= (hardware.max_depth or math.inf)
    return fits and (not hardware.noise or hardware.noise * queries <= _NEGLIGIBLE * delta)


@functools.lru_cache(maxsize=256)
def best_search(hardware: Hardware) -> tuple[int, float]:
    """The Grover rounds that find a very rare event soonest, and their gain over sampling.

    A circuit of n calls hits n² times as often as a sample, for n queries, if it survives.
    """
    rounds = (deepest(hardware, 1) - 1) // 2
    gain = (2 * rounds + 1) * hardware.survival(2 * rounds + 1)
    return (rounds, gain) if rounds and gain > 1 else (0, 1.0)


def refuse(what: str, hardware: Hardware, works: Callable[[Hardware], bool]) -> NoReturn:
    """Say `what` cannot be done on `hardware`, and name the least change at which it `works`."""
    mends, enough = [], hardware
    if not works(replace(hardware, max_depth=None)):
        place = bisect.bisect_left(_LEVELS, True, key=lambda noise: works(Hardware(None, noise)))
        if place == len(_LEVELS):
            limits.check_queries(math.inf)
        enough = replace(hardware, noise=_LEVELS[place])
        mends.append(f"the most noise that works is {enough.noise:g}")
    if not works(enough):
        most = hardware.max_depth or 1
        while most < 4 * limits.QUERIES and not works(replace(enough, max_depth=most)):
            most *= 2
        least = 1 + bisect.bisect_left(
            range(1, most), True, key=lambda depth: works(replace(enough, max_depth=depth))
        )
        mends.append(f"the least max_depth that works is {least}")
    given = (f"{name} = {value:g}" for name, value in vars(hardware).items() if value)
    raise InputError(f"{what} at {' and '.join(given)}; {', and then '.join(mends)}")
