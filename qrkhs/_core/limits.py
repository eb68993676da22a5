"""Sizes beyond which input is refused, before memory is taken. docs/limits.md lists them."""

from qrkhs._core.errors import InputError, within

STATES = 1_000_000
HORIZON = 100_000
ENTRIES = 2**27  # of any one table: 1 GiB in float64
RECORDED_STEPS = 2**25  # of one batch of rollouts, or of a replay
QUBITS = 26
CENTRES = 4096
PARAMETERS_IN_A_SOLVE = 8192
QUERIES = 10**15  # for one estimate; float64 counts exactly up to 9e15
TOTAL_QUERIES = 2**63 - 1  # TensorBoard's step is an int64
PLAYED_STEPS = 10**10  # for one classical estimate whose outcomes cannot be listed
CONFIG_BYTES = 2**20
SWEEP_RUNS = 100_000


def check_size(what: str, size: float, limit: int, mend: str) -> None:
    """Refuse a `size` above `limit`."""
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is above the limit of {limit:,}; {mend}")


def check_queries(queries: float) -> None:
    """Refuse an estimate that would take more queries than can be counted."""
    check_size("queries for one estimate", queries, QUERIES, "raise epsilon")


def checked_delta(delta: float) -> float:
    """A failure chance that the estimators can work with."""
    return within("delta", delta, "[1e-12, 1)")
