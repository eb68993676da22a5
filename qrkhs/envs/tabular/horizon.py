"""Warning that a horizon which the user did not choose cuts off much of the return."""

import math

from qrkhs._core.errors import warn
from qrkhs.envs.tabular.snapshot import Snapshot

MATERIAL_SHARE = 0.01  # a smaller loss of the return is not worth a warning
_LONGEST = 1000  # the horizon that the default one is compared with


class DefaultHorizon(int):
    """A horizon as the default of an argument, which can be told from an equal one of the user."""


def check_default_horizon(mdp: Snapshot) -> bool:
    """Warn, and return False, if more steps would change the optimal value by a material share.

    Value iteration goes on past the horizon. If its latest step changed no state's value by more
    than δ, then all further steps together change none by more than δγ / (1 − γ). So it usually
    stops at once.
    """
    initial, gamma = mdp.initial, mdp.gamma
    values, short = initial.new_zeros(len(initial)), 0.0
    for steps in range(1, _LONGEST + 1):
        before, values = values, mdp.recursions.backup(values).amax(-1)
        if steps < mdp.horizon:
            continue
        long = float(initial @ values)
        short = long if steps == mdp.horizon else short
        change = float((values - before).abs().max())
        remaining = change * (gamma / (1 - gamma) if gamma < 1 else _LONGEST)
        if abs(long - short) + remaining <= MATERIAL_SHARE * abs(short):
            return True
    if abs(long - short) <= MATERIAL_SHARE * abs(long):
        return True
    warn(
        f"the default horizon of {mdp.horizon} steps cuts off part of the return: the optimal "
        f"value is {short:.4g}, but {long:.4g} over {steps:,} steps; {horizon_advice(gamma)}"
    )
    return False


def horizon_advice(gamma: float) -> str:
    """Return the end of the warning, with the horizon T at which γ^T is no longer material."""
    if gamma == 1:
        return "give the horizon that you mean"
    enough = math.ceil(math.log(MATERIAL_SHARE) / math.log(gamma))
    return f"give the horizon that you mean (γ^T falls to {MATERIAL_SHARE:.0%} at T = {enough:,})"
