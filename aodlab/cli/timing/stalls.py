"""Measures for how long the operating system keeps a thread from running."""

import time


def longest_busy_stall(duration: float) -> float:
    """Read the clock continuously for ``duration`` seconds, and return the longest gap between two readings."""
    previous = time.perf_counter()
    end = previous + duration
    longest = 0.0
    while previous < end:
        now = time.perf_counter()
        longest = max(longest, now - previous)
        previous = now
    return longest
