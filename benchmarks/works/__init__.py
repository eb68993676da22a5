"""The workloads that speed.py times. Each imports its own library, and returns a dict."""

import statistics
import time


def timed(work, repeats=15):
    """Return the median time of `work` in seconds, after one warm-up call, and its last result."""
    result, times = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result
