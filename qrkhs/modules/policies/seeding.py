"""Passing a run's seed to the policies that are initialised at random."""

from qrkhs._core.context import ScopedValue

# Policies built inside `with built_for_run(seed)` use that seed, unless they are given their own.
RUN_SEED = ScopedValue[int | None](None)
built_for_run = RUN_SEED.set_to
