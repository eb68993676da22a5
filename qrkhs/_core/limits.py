"""Size limits, which are checked before memory is allocated. docs/limits.md lists them."""

from qrkhs._core.errors import InputError, within

STATES = 1_000_000
HORIZON = 100_000
ENTRIES = 2**27  # in any one tensor: 1 GiB in float64
RECORDED_STEPS = 2**25  # in one batch of rollouts, or in a replay buffer
QUBITS = 26
CENTRES = 4096
PARAMETERS_IN_A_SOLVE = 8192
QUERIES = 10**15  # for one estimate; float64 counts exactly up to 9e15
TOTAL_QUERIES = 2**63 - 1  # TensorBoard's step is an int64
SIMULATED_STEPS = 10**10  # for one classical estimate whose outcomes cannot be enumerated
CONFIG_BYTES = 2**20
SWEEP_RUNS = 100_000


def check_size(what: str, size: float, limit: int, advice: str) -> None:
    """Raise an `InputError` if `size`, the number of `what`, is above `limit`."""
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is above the limit of {limit:,}; {advice}")


def check_queries(queries: float) -> None:
    """Raise an `InputError` if one estimate would take more queries than can be counted exactly."""
    check_size("queries for one estimate", queries, QUERIES, "raise epsilon")


def check_simulated_steps(steps: float) -> None:
    """Raise an `InputError` if sampling would have to simulate too many environment steps."""
    check_size("steps to simulate", steps, SIMULATED_STEPS, "lower queries or raise epsilon")


def checked_delta(delta: float) -> float:
    """Return the failure probability δ as a float, checking that the estimators support it."""
    return within("delta", delta, "[1e-12, 1)")
