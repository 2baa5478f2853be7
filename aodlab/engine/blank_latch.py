"""The latch that keeps the light off after the workbench's Blank, until a person resumes.

A plain ``engine.blank()`` does not set it, so a script may blank and then show a pattern.
"""

from aodlab.base.errors import AodlabError
from aodlab.bench.bench import Bench

_set_latches: dict["BlankLatch", Bench] = {}


class BlankedError(AodlabError):
    """A request for light was refused, because Blank or Stop has been pressed and nobody has resumed since."""


class BlankLatch:
    """While it is set, an engine refuses every request for light, from every thread.

    Set it first and then call ``engine.blank()``. The engine looks at the latch while it holds the lock that orders
    the requests, so each request either comes before that blank or is refused.

    Attributes
    ----------
    count : int
        How often the latch has been set. Work that pauses between its requests can compare this with its value at
        the start, to notice a Blank that has been resumed in the meantime.
    """

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self.count = 0

    @property
    def is_set(self) -> bool:
        return self in _set_latches

    def set(self) -> None:
        self.count += 1
        _set_latches[self] = self._bench

    def release(self) -> None:
        _set_latches.pop(self, None)

    def require_released(self) -> None:
        if self.is_set:
            raise BlankedError(
                "The light stays off, because Blank or Stop was pressed. Press Resume on the workbench's bar to allow "
                "it again."
            )


def latch_for_new_engine(bench: Bench) -> BlankLatch:
    """Return the latch for a new engine, which is that of an earlier engine if it is set and may guard the same AODs.

    A queued cell therefore cannot get around Blank by making a new engine. A card that is closed cannot tell which
    device it was, so all real benches are taken to be the same.
    """
    for latch, latched_bench in list(_set_latches.items()):
        both_are_real = not bench.is_simulated and not latched_bench.is_simulated
        if bench.card is latched_bench.card or both_are_real:
            return latch
    return BlankLatch(bench)
