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


def longest_oversleep(duration: float) -> float:
    """Sleep in short intervals for ``duration`` seconds, and return the longest delay in waking up."""
    end = time.perf_counter() + duration
    longest = 0.0
    while (now := time.perf_counter()) < end:
        time.sleep(_SLEEP_INTERVAL)
        longest = max(longest, time.perf_counter() - now - _SLEEP_INTERVAL)
    return longest
