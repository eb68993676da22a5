"""The seed of a run, for the policies that it builds and that start at random."""

import contextlib
import contextvars
from collections.abc import Iterator

RUN_SEED: contextvars.ContextVar[int | None] = contextvars.ContextVar("run_seed", default=None)


@contextlib.contextmanager
def built_for_run(seed: int) -> Iterator[None]:
    """Policies built inside the block start from this `seed`, unless they have their own."""
    token = RUN_SEED.set(seed)
    try:
        yield
    finally:
        RUN_SEED.reset(token)
