"""The model of an imperfect quantum computer: a limit on circuit depth, and depolarising noise.

The paper assumes an ideal computer, so this model is our own.
"""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, NoReturn

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole, within

_NEGLIGIBLE = 0.05  # the share of δ that the ideal algorithms' guarantees leave over for noise
# The noise levels that an error message may suggest: 0.99 down to 1e-18, with two digits each.
_LEVELS = [float(f"{digits}e{-power}") for power in range(2, 20) for digits in range(99, 9, -1)]


@dataclass(frozen=True)
class Hardware:
    """The depth limit and noise level of a quantum computer. Neither affects classical samples.

    A circuit of m oracle calls gives its ideal outcome with probability (1 − noise)^m, and a
    uniformly random outcome otherwise.

    Args:
        max_depth: the largest number of oracle calls in one circuit, or None for no limit.
        noise: the probability that one oracle call depolarises the whole state.

    Examples:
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
        """True if there is no depth limit and no noise."""
        return self.max_depth is None and not self.noise

    def survival(self, calls: Any) -> Any:
        """Return (1 − noise)^calls, the probability that a circuit is unaffected by noise.

        `calls` is the circuit's number of oracle calls: a number, an array or a tensor.
        """
        # log1p keeps the digits of a very low noise level, which 1 − noise would lose.
        return math.e ** (math.log1p(-self.noise) * calls)


IDEAL = Hardware()
LIMITS = ("max_depth", "noise")
HardwareTest = Callable[[Hardware], bool]


def hardware_of(device: Any) -> Hardware:
    """Return the hardware of `device`, or `IDEAL` if it declares none.

    A user's subclass may use the attribute `hardware` for something else. That counts as none.
    """
    found = getattr(device, "hardware", None)
    return found if isinstance(found, Hardware) else IDEAL


def deepest(hardware: Hardware, decay: float) -> int:
    """Return the largest depth within `max_depth` whose survival is at least exp(−`decay`).

    The depth is counted in oracle calls, and is at least 1.
    """
    noise_limit = decay / -math.log1p(-hardware.noise) if hardware.noise else math.inf
    return max(1, int(min(noise_limit, hardware.max_depth or math.inf, 2 * limits.QUERIES)))


def limits_negligible(hardware: Hardware, depth: float, queries: float, delta: float) -> bool:
    """Return True if an algorithm for an ideal computer can run unchanged on `hardware`.

    Its circuits of up to `depth` calls must fit. Also, the probability that noise affects any of
    its `queries` must be negligible beside its failure probability: noise × queries ≤ δ/20.
    """
    fits = depth <= (hardware.max_depth or math.inf)
    return fits and (not hardware.noise or hardware.noise * queries <= _NEGLIGIBLE * delta)


@functools.lru_cache(maxsize=256)
def best_search(hardware: Hardware) -> tuple[int, float]:
    """Return the number of Grover rounds that finds a very rare event soonest, and its speed-up.

    A circuit of n calls costs n queries and, unless noise affects it, finds the event n² times as
    often as a classical sample. So the speed-up is n·survival(n), which peaks near n = 1/noise.
    """
    rounds = (deepest(hardware, 1) - 1) // 2
    gain = (2 * rounds + 1) * hardware.survival(2 * rounds + 1)
    return (rounds, gain) if rounds and gain > 1 else (0, 1.0)


def refuse(what: str, hardware: Hardware, works: HardwareTest) -> NoReturn:
    """Raise an error that suggests the closest noise level and depth limit that would work.

    Args:
        what: the start of the message, such as "QBounded cannot run".
        hardware: the hardware that is not good enough.
        works: tells if the request can be met on other hardware. The noise is lowered first, and
            then the depth limit is raised, each by bisection.
    """
    remedies, enough = [], hardware
    if not works(replace(hardware, max_depth=None)):
        index = bisect.bisect_left(_LEVELS, True, key=lambda noise: works(Hardware(None, noise)))
        if index == len(_LEVELS):
            limits.check_queries(math.inf)
        enough = replace(hardware, noise=_LEVELS[index])
        remedies.append(f"the most noise that works is {enough.noise:g}")
    if not works(enough):
        upper = hardware.max_depth or 1
        while upper < 4 * limits.QUERIES and not works(replace(enough, max_depth=upper)):
            upper *= 2
        least = 1 + bisect.bisect_left(
            range(1, upper), True, key=lambda depth: works(replace(enough, max_depth=depth))
        )
        remedies.append(f"the least max_depth that works is {least}")
    given = (f"{name} = {value:g}" for name, value in asdict(hardware).items() if value)
    raise InputError(f"{what} at {' and '.join(given)}; {', and then '.join(remedies)}")
