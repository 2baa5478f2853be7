"""Long waits that Ctrl-C and Jupyter's interrupt can end. On Windows, neither interrupts a wait for a lock."""

import math
import time
from collections.abc import Callable

_MAX_SINGLE_WAIT = 0.1  # seconds


def wait_interruptibly(wait: Callable[[float], bool], timeout: float | None) -> bool:
    """Call `wait` with short timeouts until it returns True. Return False if `timeout` seconds pass first."""
    deadline = time.perf_counter() + (math.inf if timeout is None else timeout)
    while not wait(max(0, min(_MAX_SINGLE_WAIT, deadline - time.perf_counter()))):
        if time.perf_counter() >= deadline:
            return False
    return True
