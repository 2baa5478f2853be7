"""The methods that a client may call. None of them takes a path or changes the bench's limits.

Their docstrings are sent to sipyco's clients, which print them as plain text. Their arguments come from the network,
so they may be of any type until they have been checked.
"""

import math
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from aodlab.atoms import Trap
from aodlab.base.arguments import choice, instance, integer, number, real_array, short_repr
from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError
from aodlab.engine.ticket import Ticket
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.patterns.tones import Tones
from aodlab.patterns.transport import Mask, checked_mask, plan_transport
from aodlab.remote.serialisation import (
    pattern_from_wire,
    pattern_or_sequence_from_wire,
    pattern_to_wire,
    sequence_from_wire,
)
from aodlab.remote.server_state import ServerState, StoredTransport

_DEFAULT_QUEUE_TIMEOUT = 10.0  # seconds
_MAX_QUEUE_TIMEOUT = 60  # seconds
_DISCONNECT_POLL_INTERVAL = 0.1  # seconds
_MAX_ROWS = 2**20
_PROBE_EFFICIENCY = 1e-3
_BOOLEAN_TRANSPORT_OPTIONS = ("static", "discard", "partial")
_TRANSPORT_OPTIONS = ("efficiency", "speed", "ramp", "profile", "trap", *_BOOLEAN_TRANSPORT_OPTIONS)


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

        The duration is in seconds. By default the engine chooses it.
        """
        return self._request_light(lambda: self._engine.glide(pattern_from_wire(pattern), duration))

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
        self._state.store(name, item, _count_tones(item))

    def play(self, name: Any, repeat: Any = False) -> int:
        """Show a stored pattern or queue a stored sequence, and return a ticket number.

        repeat is as in submit(). It is ignored for a pattern.
        """
        item = self._state.find_item(name)
        if isinstance(item, StoredTransport):
            raise AodlabError(f"{name!r} is a transport; call rearrange with an occupancy.")
        if isinstance(item, Sequence):
            return self._submit(item, repeat)
        return self._request_light(lambda: self._engine.show(item))

    def forget(self, name: Any) -> None:
        """Delete the pattern, sequence or transport that is stored under a name."""
        self._state.forget(name)

    def store_transport(self, name: Any, sites: Any, target: Any, **options: Any) -> None:
        """Store a transport under a name, for rearrange().

        sites is a pattern with the frequencies of the static traps. target says which sites to fill, indexed [y, x]
        or flattened row by row. The options are those of aodlab's plan_transport, with a dict for the trap.
        """
        for key in options:
            choice("an option", key, _TRANSPORT_OPTIONS)
            if key in _BOOLEAN_TRANSPORT_OPTIONS:
                options[key] = _as_bool(options[key])
        if options.get("trap") is not None:
            instance("trap", options["trap"], dict)
            options["trap"] = Trap(**options["trap"])
        site_pattern = pattern_from_wire(sites)
        target_mask = _as_mask("target", target, site_pattern)
        # Bad options and sites outside the band must be refused now, rather than in the middle of a shot.
        plan_transport(site_pattern, target_mask, target_mask, **options)
        for extreme in (np.min, np.max):
            corner = Pattern(*(Tones(extreme(tones.frequency), _PROBE_EFFICIENCY) for tones in site_pattern.axes))
            self._engine.check(corner)
        self._state.store(name, StoredTransport(site_pattern, target_mask, options), target_mask.size)

    def rearrange(self, name: Any, occupancy: Any) -> dict[str, Any]:
        """Plan a stored transport for the sites that hold atoms, and queue it.

        occupancy is indexed [y, x] or flattened row by row. The result is a dict: "ticket" is the ticket number,
        "duration" is in seconds, "filled" says whether there are enough atoms for the target, "missing" is the
        number of atoms that it lacks, and "moves" counts the moves of single atoms.
        """
        transport = self._state.find_item(name)
        if not isinstance(transport, StoredTransport):
            raise AodlabError(f"{name!r} is no transport; call play.")
        occupancy_mask = _as_mask("occupancy", occupancy, transport.sites)
        plan = plan_transport(transport.sites, occupancy_mask, transport.target, **transport.options)
        return {
            "ticket": self._submit(plan.sequence),
            "duration": plan.sequence.duration,
            "filled": plan.filled,
            "missing": plan.missing,
            "moves": plan.moves,
        }

    def wait(self, ticket: Any = None, timeout: Any = None) -> bool:
        """Wait until a request has played. Return True, or False if another request replaced it first.

        By default the ticket is this connection's latest, or the server's latest if this connection has none. The
        call fails if the ticket is from another run of the server, or if a fault cut the request short. After timeout
        seconds, it fails with a TimeoutError.
        """
        seconds = math.inf if timeout in (None, math.inf) else number("timeout", timeout, 0)
        if ticket is None:
            ticket = self._last_ticket_number or self._state.tickets.latest_number
        if ticket is None:  # No request has been made yet.
            return True
        found = self._state.tickets.find(ticket)
        if isinstance(found, Ticket):
            self._wait_while_connected(found, seconds)
        state = found.state
        if state == "failed":
            raise StreamError("The request was cut short by a fault, or by the closing of the engine.")
        return state == "played"

    def _wait_while_connected(self, ticket: Ticket, timeout: float) -> None:
        """Wait in short intervals, so that a client that disconnects does not leave its thread waiting for ever."""
        deadline = time.monotonic() + timeout
        while True:
            remaining = max(0.0, deadline - time.monotonic())
            try:
                ticket.wait(min(_DISCONNECT_POLL_INTERVAL, remaining))
                return
            except WaitTimeoutError:
                if time.monotonic() >= deadline or self._is_disconnected():
                    # The engine's own error would name only the last short interval.
                    reason = "it waits for a trigger" if self._engine.stats.waiting else f"it is {ticket.state}"
                    raise WaitTimeoutError(
                        f"The request has not played after {timeout:g} s: {reason}. The engine goes on playing."
                    ) from None

    def state(self, ticket: Any) -> str:
        """Return the state of a request: "queued", "playing", "played", "replaced" or "failed"."""
        return self._state.tickets.find(ticket).state

    def gap(self, ticket: Any) -> float | None:
        """Return the seconds for which the light stood still before a request, or None if it has not begun.

        It is 0 if the request joined the one before it on the exact sample.
        """
        return self._state.tickets.find(ticket).gap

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


def _count_tones(item: Pattern | Sequence) -> int:
    """Return the number of tones on both axes, summed over all segments."""
    if isinstance(item, Pattern):
        return sum(len(tones) for tones in item.axes)
    return len(store_of(item).packed.level)


def _as_mask(name: str, values: Any, sites: Pattern) -> Mask:
    """Return a boolean array with one entry for each site. ARTIQ's core device may send it flattened row by row."""
    rows = 1 if sites.y is None else len(sites.y)
    columns = len(sites.x)
    array = values if isinstance(values, np.ndarray) else real_array(name, values)
    if array.shape == (rows * columns,):
        array = array.reshape(rows, columns)
    return checked_mask(name, array, (rows, columns))
