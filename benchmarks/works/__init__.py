"""The pieces of work that speed.py times. Each imports its library itself, and gives a dict."""

import statistics
import time


def timed(work, repeats=15):
    """The median seconds of `work` after one call to warm up, and its last result."""
    result, times = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result
