"""Plays labscript's shots on a server. It does not import labscript."""

import time
from collections.abc import Callable

from aodlab.base.errors import AodlabError, WaitTimeoutError
from aodlab.base.units import us
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.remote.client import Client
from aodlab.remote.labscript.shot import Shot
from aodlab.remote.labscript.trigger_timing import check_trigger_timing

_ARM_TIMEOUT = 60.0  # seconds for the glide, and again for reaching the first wait
_POLL_INTERVAL = 1e-3  # seconds
# The seconds, beyond the length of the last step, in which the samples that are still in the card's buffers must play.
_FINISH_TIMEOUT = 2.0
_DARK_DURATION = 100 * us  # Tones that have been dark for this long start again from their pattern's own phases.
_UNFINISHED_STATES = ("queued", "playing")


class Runner:
    """Plays shots. The BLACS worker calls ``arm`` before each, and ``finish`` or ``abort`` after.

    Each method opens a connection of its own with ``connect``, so the server may be restarted between any two.
    """

    def __init__(self, connect: Callable[[], Client]) -> None:
        self._connect = connect
        self._queued: tuple[Shot, int] | None = None  # the shot whose steps are on the server, and their ticket

    def arm(self, shot: Shot | None) -> None:
        """Glide to the shot's starting pattern, queue its steps, and return once the card waits for the first trigger.

        A shot whose steps would be refused, or whose triggers the card could miss, is refused before the glide.
        """
        self._queued = None
        if shot is None:
            return
        sequence = shot.sequence
        with self._connect() as client:
            if shot.steps:
                # The shot is judged as if it followed darkness, so that the present light's phases cannot refuse it.
                check_trigger_timing(shot, _darkness(shot.start) + sequence, client)
            if not client.glide(shot.start).wait(_ARM_TIMEOUT):
                raise AodlabError(f"Another request replaced {shot.name!r} before the shot began.")
            if not shot.steps:
                return
            if len(shot.steps) > 1:
                # A wait that would clip steers its phases before it listens, and only now are those phases known.
                check_trigger_timing(shot, sequence, client)
            ticket = int(client.submit(sequence))
            self._queued = (shot, ticket)
            _await_first_wait(client, ticket)

    def finish(self) -> None:
        """Raise an error unless every step has played. After an error, ``abort`` drops the steps that are left."""
        if self._queued is None:
            return
        shot, ticket = self._queued
        with self._connect() as client:
            try:
                has_played = client.wait(ticket, shot.steps[-1].sequence.duration + _FINISH_TIMEOUT)
            except WaitTimeoutError:
                raise AodlabError("The shot is over, but the AODs still wait for a trigger. Check its cable.") from None
        self._queued = None
        if not has_played:
            raise AodlabError("The shot's steps were replaced or blanked before they had played.")

    def abort(self) -> None:
        """Drop any steps that are left by gliding back to the start, so that later triggers release none.

        The marker lines are then set as the whole shot would have left them, so that the next shot starts as usual.
        """
        if self._queued is None:
            return
        shot, ticket = self._queued
        self._queued = None
        with self._connect() as client:
            if client.call("state", ticket) in _UNFINISHED_STATES:
                glide = client.glide(shot.start)
                if len(shot.final_markers) and glide.wait(_ARM_TIMEOUT):
                    client.submit(shot.final_markers)


def _darkness(pattern: Pattern) -> Sequence:
    """Return a hold in which all of a pattern's tones are dark, on both axes."""
    all_tones = [range(len(tones)) for tones in pattern.axes]
    return Sequence.start(pattern.blanked(*all_tones)).hold(_DARK_DURATION)


def _await_first_wait(client: Client, ticket: int) -> None:
    """Return once the card is in the request's first wait. In replay mode, it would forget an earlier edge."""
    deadline = time.perf_counter() + _ARM_TIMEOUT
    while (state := client.call("state", ticket)) in _UNFINISHED_STATES:
        if state == "playing" and client.stats().waiting:
            return
        if time.perf_counter() > deadline:
            raise AodlabError(f"The card has not reached the shot's first trigger wait after {_ARM_TIMEOUT:g} s.")
        time.sleep(_POLL_INTERVAL)
    if client.wait(ticket):  # This raises the engine's fault, if there was one.
        raise AodlabError("The shot's steps played before the shot began. Something else is sending triggers.")
    raise AodlabError("The shot's steps were replaced or blanked before the shot began.")
