"""The methods that a client may call. None of them takes a path or changes the bench's limits.

Their docstrings are sent to sipyco's clients, which print them as plain text. Their arguments come from the network,
so they may be of any type until they have been checked.
"""

import math
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

from aodlab.atoms import Trap
from aodlab.atoms.closed_loop import ClosedLoop, closed_loop_of
from aodlab.atoms.prepared_transport import BOOLEAN_OPTIONS, PreparedTransport
from aodlab.base.arguments import instance, integer, number, short_repr
from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError
from aodlab.engine.ticket import Ticket
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, start_pattern
from aodlab.remote.serialisation import (
    pattern_from_wire,
    pattern_or_sequence_from_wire,
    pattern_to_wire,
    sequence_from_wire,
)
from aodlab.remote.server_state import ServerState

_DEFAULT_QUEUE_TIMEOUT = 10.0  # seconds
_MAX_QUEUE_TIMEOUT = 60  # seconds
_DISCONNECT_POLL_INTERVAL = 0.1  # seconds
_MAX_ROWS = 2**20

T = TypeVar("T")


class RemoteMethods:
    """Acousto-optic deflectors, driven by aodlab.

    All values are in SI units. Patterns and sequences are dicts with the fields of their files.
    """

    # Each connection has its own instance. Every method without an underscore can be called by the client.

    def __init__(
        self, state: ServerState, is_disconnected: Callable[[], bool], request_shutdown: Callable[[], None]
    ) -> None:
        self._state = state
        self._engine = state.engine
        self._is_disconnected = is_disconnected
        self._request_shutdown = request_shutdown
        self._last_ticket_number: int | None = None

    def _require_light_available(self) -> None:
        if self._state.paused:
            raise AodlabError(
                "The light was blanked at the workbench. Remote control is off until it is resumed there."
            )
        if self._engine.reserved:
            raise AodlabError("A measurement is using the light.")

    def _register(self, ticket: Ticket) -> int:
        """Return a new number for a ticket, and remember it as this connection's latest."""
        self._last_ticket_number = self._state.tickets.register(ticket)
        return self._last_ticket_number

    def _request_light(self, make_request: Callable[[], Ticket]) -> int:
        """Make a request unless the server is paused or the engine is reserved, and return its ticket number."""
        self._require_light_available()
        ticket = make_request()
        if self._state.paused:  # Blank was pressed while the request was being made, and it must win.
            self._engine.blank()
            self._require_light_available()
        return self._register(ticket)

    def _submit(self, sequence: Sequence, repeat: Any = False, scale: Any = False, timeout: Any = None) -> int:
        seconds = _DEFAULT_QUEUE_TIMEOUT if timeout is None else number("timeout", timeout, 0, _MAX_QUEUE_TIMEOUT, " s")
        return self._request_light(
            lambda: self._engine.submit(sequence, scale=_as_bool(scale), repeat=repeat, timeout=seconds)
        )

    def _find_loop(self) -> ClosedLoop:
        loop = closed_loop_of(self._engine)
        if loop is None:
            raise AodlabError("No closed loop has been started on this engine. Start the server with --loop.")
        return loop

    def ping(self) -> bool:
        """Return True, to show that the server is answering."""
        return True

    def terminate(self) -> None:
        """Close the server."""
        self._request_shutdown()

    def show(self, pattern: Any, scale: Any = False) -> int:
        """Replace whatever is playing and queued with a pattern, and return a ticket number.

        With scale=True, a pattern that asks for too much light or rf power is dimmed instead of refused.
        """
        return self._request_light(lambda: self._engine.show(pattern_from_wire(pattern), scale=_as_bool(scale)))

    def glide(self, pattern: Any, duration: Any = None) -> int:
        """Change smoothly from whatever is playing to a pattern, with no phase step, and return a ticket number.

        The pattern may be a stored name. For a stored sequence, the glide leads to the pattern with which it starts.
        The duration is in seconds. By default the engine chooses it.
        """
        item = self._state.find_request(pattern) if isinstance(pattern, str) else pattern_from_wire(pattern)
        target = start_pattern(item) if isinstance(item, Sequence) else item
        return self._request_light(lambda: self._engine.glide(target, duration))

    def submit(self, sequence: Any, repeat: Any = False, scale: Any = False, timeout: Any = None) -> int:
        """Queue a sequence, and return a ticket number.

        repeat is a number of laps, or True to loop until another request is waiting. With scale=True, a sequence
        that asks for too much light or rf power is dimmed instead of refused. If the queue is full, the call waits
        for timeout seconds: 10 by default, and 60 at most.
        """
        return self._submit(sequence_from_wire(sequence), repeat, scale, timeout)

    def grid(self, nx: Any, ny: Any, spacing: Any, center: Any, efficiency: Any) -> int:
        """Glide to a grid of nx by ny equal spots, and return a ticket number.

        ny is 0 for a single AOD. spacing and center are in Hz, each as one value or an (x, y) pair. efficiency is
        the fraction of the input light in all spots together.
        """
        has_y_axis = ny is not None and integer("ny", ny, 0, _MAX_ROWS) > 0
        pattern = Pattern.grid(nx, ny if has_y_axis else None, spacing=spacing, center=center, efficiency=efficiency)
        return self._request_light(lambda: self._engine.glide(pattern))

    def move(self, dx: Any, dy: Any, duration: Any) -> int:
        """Queue a minimum-jerk move of the whole pattern, and return a ticket number.

        dx and dy are in Hz, and the duration is in seconds.
        """
        with self._state.move_lock:
            start = self._engine.pattern
            if start is None:
                raise AodlabError("The light is off, so there is nothing to move.")
            return self._submit(Sequence.start(start).move(start.shifted(dx, dy), duration))

    def check(self, request: Any, scale: Any = False, repeat: Any = False) -> dict[str, Any]:
        """Check a pattern or a sequence without playing it, and return a dict of its peak, power, chirp and so on.

        scale and repeat are as in submit(). The call fails if playing it would be refused. In the result,
        "trigger_delay" is the longest time from a trigger's edge to the rf, and "trigger_gaps" has the time that must
        pass between the edges for each trigger wait and the next. Both are in seconds.
        """
        return asdict(self._engine.check(pattern_or_sequence_from_wire(request), scale=_as_bool(scale), repeat=repeat))

    def store(self, name: Any, request: Any) -> None:
        """Check a pattern or a sequence, and store it under a name for play()."""
        item = pattern_or_sequence_from_wire(request)
        self._engine.check(item)
        self._state.store(name, item)

    def play(self, name: Any, repeat: Any = False) -> int:
        """Show a stored pattern or queue a stored sequence, and return a ticket number.

        repeat is as in submit(). It is ignored for a pattern.
        """
        item = self._state.find_request(name)
        if isinstance(item, Sequence):
            return self._submit(item, repeat)
        return self._request_light(lambda: self._engine.show(item))

    def names(self) -> list[str]:
        """Return the names of everything that is stored."""
        return self._state.names()

    def forget(self, name: Any) -> None:
        """Delete the pattern, sequence or transport that is stored under a name."""
        self._state.forget(name)

    def store_transport(self, name: Any, sites: Any, target: Any, **options: Any) -> None:
        """Store a transport under a name, for rearrange().

        sites is a pattern with the frequencies of the static traps. target says which sites to fill, indexed [y, x]
        or flattened row by row. The options are those of aodlab's plan_transport, with a dict for the trap.
        """
        for key in BOOLEAN_OPTIONS:
            if key in options:
                options[key] = _as_bool(options[key])
        if options.get("trap") is not None:
            instance("trap", options["trap"], dict)
            options["trap"] = Trap(**options["trap"])
        transport = PreparedTransport(pattern_from_wire(sites), target, options)
        transport.check_sites(self._engine)
        self._state.store(name, transport)

    def rearrange(self, name: Any, occupancy: Any) -> dict[str, Any]:
        """Plan a stored transport for the sites that hold atoms, and queue it.

        occupancy is indexed [y, x] or flattened row by row. The result is a dict: "ticket" is the ticket number,
        "duration" is in seconds, "filled" says whether there are enough atoms for the target, "missing" is the
        number of atoms that it lacks, and "moves" counts the moves of single atoms.
        """
        transport = self._state.find_item(name)
        if not isinstance(transport, PreparedTransport):
            raise AodlabError(f"{name!r} is no transport; call play.")
        plan = transport.plan(self._engine, transport.as_mask("occupancy", occupancy))
        return {
            "ticket": self._submit(plan.sequence),
            "duration": plan.sequence.duration,
            "filled": plan.filled,
            "missing": plan.missing,
            "moves": plan.moves,
        }

    def loop_status(self) -> dict[str, Any]:
        """Return a dict that describes the closed loop.

        "state" is "running" or "paused", or says how the loop has ended, and "message" says why. "shots" is the number
        of shots so far, which is also the index of the next one. "counts" has the number of shots with each status.
        """
        loop = self._find_loop()
        counts = loop.counts
        return {"state": loop.state, "message": loop.message, "shots": sum(counts.values()), "counts": counts}

    def pause_loop(self, paused: Any = True) -> None:
        """Make the closed loop only detect and log the atoms, or with False, move them again."""
        self._find_loop().paused = _as_bool(paused)

    def wait_for_shot(self, index: Any, timeout: Any = None) -> dict[str, Any]:
        """Wait until a shot of the closed loop has ended, and return a dict with its status, occupancy and filling.

        A filling that is unknown is None. After timeout seconds, the call fails with a TimeoutError.
        """
        loop = self._find_loop()
        seconds = _checked_timeout(timeout)
        shot = self._wait_while_connected(lambda interval: loop.wait_for_shot(index, interval), seconds)
        if shot is None:
            raise WaitTimeoutError(f"Shot {index} has not ended after {seconds:g} s. The loop goes on.")
        return {name: None if _is_nan(value) else value for name, value in vars(shot).items()}

    def wait(self, ticket: Any = None, timeout: Any = None) -> bool:
        """Wait until a request has played. Return True, or False if another request replaced it first.

        By default the ticket is this connection's latest, or the server's latest if this connection has none. The
        call fails if the ticket is from another run of the server, or if a fault cut the request short. After timeout
        seconds, it fails with a TimeoutError.
        """
        seconds = _checked_timeout(timeout)
        if ticket is None:
            ticket = self._last_ticket_number or self._state.tickets.latest_number
        if ticket is None:  # No request has been made yet.
            return True
        found = self._state.tickets.find(ticket)
        if isinstance(found, Ticket) and self._wait_while_connected(found.wait, seconds) is None:
            reason = "it waits for a trigger" if self._engine.stats.waiting else f"it is {found.state}"
            raise WaitTimeoutError(
                f"The request has not played after {seconds:g} s: {reason}. The engine goes on playing."
            )
        state = found.state
        if state == "failed":
            raise StreamError("The request was cut short by a fault, or by the closing of the engine.")
        return state == "played"

    def _wait_while_connected(self, wait: Callable[[float], T], timeout: float) -> T | None:
        """Return what `wait` returns, or None if the time runs out or the client disconnects.

        It waits in short intervals, so that a client that has gone does not leave its thread waiting for ever.
        """
        deadline = time.perf_counter() + timeout
        while True:
            remaining = max(0.0, deadline - time.perf_counter())
            try:
                return wait(min(_DISCONNECT_POLL_INTERVAL, remaining))
            except WaitTimeoutError:
                if time.perf_counter() >= deadline or self._is_disconnected():
                    return None

    def state(self, ticket: Any) -> str:
        """Return the state of a request: "queued", "playing", "played", "replaced" or "failed"."""
        return self._state.tickets.find(ticket).state

    def gap(self, ticket: Any) -> float | None:
        """Return the seconds for which the light stood still before a request, or None if it has not begun.

        It is 0 if the request joined the one before it on the exact sample.
        """
        return self._state.tickets.find(ticket).gap

    def paused(self, ticket: Any) -> float:
        """Return the seconds by which a request has been lengthened while replay mode waited for an upload."""
        return self._state.tickets.find(ticket).paused

    def trigger_input(self) -> dict[str, Any]:
        """Return a dict that says how the card reads its step trigger.

        "mode" is "stream" or "replay". A pulse, and the pause after it, must each last longer than "min_pulse"
        seconds. That is one block in stream mode, and 0 in replay mode, where the card itself detects the edge.
        """
        card = self._engine.bench.card
        min_pulse = card.block_samples / card.sample_rate if card.mode == "stream" else 0.0
        return {"mode": card.mode, "min_pulse": min_pulse}

    def trigger(self) -> None:
        """Release one trigger wait."""
        self._engine.trigger()

    def mark(self, high: Any = True) -> None:
        """Set the card's marker output high or low."""
        self._engine.mark(_as_bool(high))

    def blank(self) -> int:
        """Switch the light off, drop whatever is queued, and return a ticket number."""
        return self._register(self._engine.blank())

    def stats(self) -> dict[str, Any]:
        """Return the engine's counters as a dict."""
        return dict(vars(self._engine.stats))

    def pattern(self) -> dict[str, Any] | None:
        """Return the pattern that will hold once everything queued has played, or None if the light will be off."""
        pattern = self._engine.pattern
        return None if pattern is None else pattern_to_wire(pattern)


def _as_bool(value: Any) -> bool:
    """Return True or False for a boolean, a 1 or a 0, and refuse anything else."""
    if type(value) not in (bool, int) or value not in (0, 1):
        raise AodlabError(f"Expected True or False, not {short_repr(value)}.")
    return bool(value)


def _checked_timeout(timeout: Any) -> float:
    return math.inf if timeout in (None, math.inf) else number("timeout", timeout, 0)


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)
