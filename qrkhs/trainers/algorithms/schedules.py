"""Rescaling CQRNAC's batch size and decay rates to the length of the run. This is not in the paper.

A run k times as long as the default one has √k times the iterations, each with √k times the steps.
Over the whole run `kl` decays by the same factor as in the default run, and σ decays a little more:
to 0.4 of its first value by default, and to 0.26 in a run ten times as long. Keeping some
exploration teaches the policy a margin for error.
"""

from collections.abc import Callable, Mapping

RUN_STEPS = 100_000  # the default length of a run on a sampled environment
DEFAULTS = {"steps": 100, "kl_decay": 0.97, "shrink": 0.97}  # the settings that suit that length
_BATCH_STEPS = 1600  # the steps in one iteration of that run: 16 environments, 100 steps each
_MAX_STEPS = 1000  # the most steps that one environment takes in an iteration
_SHRINK_EXPONENT = 0.15  # the fall of log σ over a run grows as this power of the run's length


class Schedules:
    """Chooses those of `steps`, `kl_decay` and `shrink` that the user has not set.

    Attributes:
        managed: the latest value of each setting that this object still chooses.
    """

    def __init__(self, names: list[str]) -> None:
        self.managed = {name: DEFAULTS[name] for name in names}

    def rescale(
        self, present: Mapping[str, float], total: int | None, rollouts: int, batch_steps: Callable
    ) -> dict[str, float]:
        """Return new values for the managed settings.

        Args:
            present: the values in force. If the user has changed one since the last call, it is no
                longer managed.
            total: the length of the run in steps. If it is None, nothing changes.
            rollouts: the number of environments that run in parallel.
            batch_steps: maps the setting `steps` to the total steps in an iteration.
        """
        self.managed = {name: v for name, v in self.managed.items() if present[name] == v}
        if total is None or not self.managed:
            return {}
        length = total / RUN_STEPS  # k
        steps = present["steps"]
        if "steps" in self.managed:
            steps = round(_BATCH_STEPS * length**0.5 / rollouts) if length > 1 else 0
            steps = min(max(steps, DEFAULTS["steps"]), _MAX_STEPS)
        fraction = min(1, batch_steps(steps) / total)  # of the run, in one iteration
        speed = fraction * RUN_STEPS / _BATCH_STEPS  # relative to an iteration of the default run
        kl_decay = DEFAULTS["kl_decay"] ** speed
        shrink = DEFAULTS["shrink"] ** (speed * length**_SHRINK_EXPONENT)
        rescaled = {"steps": steps, "kl_decay": kl_decay, "shrink": shrink}
        self.managed = {name: rescaled[name] for name in self.managed}
        return self.managed
