"""Passing a run's seed to the policies that are initialised at random."""

import contextlib
import contextvars
from collections.abc import Iterator

RUN_SEED: contextvars.ContextVar[int | None] = contextvars.ContextVar("run_seed", default=None)


@contextlib.contextmanager
def built_for_run(seed: int) -> Iterator[None]:
    """Use `seed` for the policies built inside the block, unless they are given their own."""
    token = RUN_SEED.set(seed)
    try:
        yield
    finally:
        RUN_SEED.reset(token)
