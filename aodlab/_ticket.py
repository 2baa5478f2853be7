"""The receipt for a request."""

import math

from aodlab._errors import number, warn
from aodlab.core import _native
from aodlab.hardware.output import STATES, Output
from aodlab.synthesis.rendering import clipping


class Ticket:
    """Follows one `show`, `submit` or `blank`. `scale` is the factor by which `scale=True` dimmed it."""

    __slots__ = ("_output", "_request", "_warned", "scale")

    def __init__(self, output: Output, request: _native.Request, scale: float) -> None:
        self._output, self._request, self.scale, self._warned = output, request, scale, False

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until a sequence has left the card, or a pattern has begun to. False if `show` replaced it first.

        Raises after `timeout` seconds, or for a fault. Interrupting the wait leaves the stream running.
        """
        self._output.wait(self._request, None if timeout in (None, math.inf) else number("timeout", timeout, 0))
        if self._request.clipped and not self._warned:
            self._warned, self._output.clips_told = True, self._request.first
            warn(clipping(self._request.clipped))
        return self.state == "played"

    @property
    def state(self) -> str:
        """One of "queued", "playing", "played", "replaced" and "failed"."""
        stream, state = self._output.stream, STATES[self._request.state]
        if state == "played" and stream.played < self._request.end:
            state = "playing"
        return "failed" if stream.ended and state in ("queued", "playing") else state

    @property
    def first_sample(self) -> int | None:
        """Where it starts in the stream, once that is known."""
        return None if self._request.first < 0 else self._request.first

    def __repr__(self) -> str:
        return f"<Ticket: {self.state}{f', scaled by {self.scale:.3g}' if self.scale != 1 else ''}>"
