"""What a client may call. No verb takes a path, or changes the bench's limits."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from aodlab.atoms import Trap
from aodlab.base.arguments import choice, instance, integer, number, real_array, short_repr, suggestion
from aodlab.base.errors import AodlabError, WaitTimeoutError
from aodlab.engine import Engine
from aodlab.engine.ticket import Ticket
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.patterns.tones import Tones
from aodlab.patterns.transport import Mask, checked_mask, plan_transport
from aodlab.remote.wire import pattern_from_wire, pattern_to_wire, sequence_from_wire

MOST_NAMES = 1000
LONGEST_NAME = 200
MOST_STORED_TONES = 2_000_000  # summed over all segments; a target's sites count too
_REMEMBERED = 10_000  # tickets
_FULL_QUEUE_PATIENCE = 10.0  # seconds
_LOOK_UP = 0.1  # seconds between looks at whether a waiting client is still there
_TRANSPORT_OPTIONS = ("efficiency", "speed", "ramp", "profile", "trap", "static", "discard", "partial")
_UNFINISHED = ("queued", "playing")


class _Transport(NamedTuple):
    sites: Pattern
    target: Mask
    options: dict[str, Any]


class ServerState:
    """What all clients of a server share."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.paused = False
        self.moving = threading.Lock()  # so that two relative moves do not start from the same place
        self._lock = threading.Lock()
        self._stored: dict[str, tuple[Pattern | Sequence | _Transport, int]] = {}
        self._open: OrderedDict[int, Ticket] = OrderedDict()
        self._ended: OrderedDict[int, str] = OrderedDict()
        self.issued = 0

    def number(self, ticket: Ticket) -> int:
        """A ticket holds its sequence, so of one that has ended only the state is kept."""
        with self._lock:
            while self._open and (state := next(iter(self._open.values())).state) not in _UNFINISHED:
                self._ended[self._open.popitem(last=False)[0]] = state
            while len(self._open) > _REMEMBERED:
                self._open.popitem(last=False)
            while len(self._ended) > _REMEMBERED:
                self._ended.popitem(last=False)
            self.issued += 1
            self._open[self.issued] = ticket
            return self.issued

    def ticket(self, given: Any) -> Ticket | str:
        key = integer("The ticket", given, 1, 2**53)
        with self._lock:
            found = self._open.get(key) or self._ended.get(key)
        if found is None:
            raise AodlabError(
                f"There is no ticket {key:,}; the last {_REMEMBERED:,} of {self.issued:,} are remembered."
            )
        return found

    def keep(self, name: Any, thing: Pattern | Sequence | _Transport, size: int) -> None:
        if not isinstance(name, str) or not 0 < len(name) <= LONGEST_NAME:
            raise AodlabError(f"A name is text of 1 to {LONGEST_NAME} characters, not {short_repr(name)}.")
        with self._lock:
            others = [its_size for other, (_, its_size) in self._stored.items() if other != name]
            if len(others) >= MOST_NAMES or sum(others) + size > MOST_STORED_TONES:
                raise AodlabError(
                    f"The limits are {MOST_NAMES:,} stored names with {MOST_STORED_TONES:,} tones in all; forget some."
                )
            self._stored[name] = thing, size

    def stored(self, name: Any, forget: bool = False) -> Pattern | Sequence | _Transport:
        with self._lock:
            if not isinstance(name, str) or name not in self._stored:
                hint = (
                    suggestion(str(name)[:LONGEST_NAME], list(self._stored)[:50]) if self._stored else "Store it first."
                )
                raise AodlabError(f"Nothing is stored as {short_repr(name)}. {hint}")
            return (self._stored.pop(name) if forget else self._stored[name])[0]


class RemoteMethods:
    """The AODs, through aodlab. Values are SI. Patterns and sequences are dicts with the fields of their files."""

    def __init__(self, desk: ServerState, is_gone: Callable[[], bool], end: Callable[[], None]) -> None:
        self._desk = desk
        self._engine = desk.engine
        self._is_gone = is_gone
        self._end = end
        self._own_latest = 0

    def _require_free(self) -> None:
        if self._desk.paused:
            raise AodlabError(
                "The light was blanked at the workbench. Remote control is off until it is resumed there."
            )
        if self._engine.reserved:
            raise AodlabError("A measurement is using the light.")

    def _played(self, request: Callable[[], Ticket]) -> int:
        self._require_free()
        ticket = request()
        if self._desk.paused:  # in the moment between
            self._engine.blank()
            self._require_free()
        self._own_latest = self._desk.number(ticket)
        return self._own_latest

    def _submitted(self, sequence: Sequence, repeat: Any = False, scale: Any = False, timeout: Any = None) -> int:
        patience = _FULL_QUEUE_PATIENCE if timeout is None else number("timeout", timeout, 0, 60, " s")
        return self._played(lambda: self._engine.submit(sequence, scale=_flag(scale), repeat=repeat, timeout=patience))

    def ping(self) -> bool:
        """True."""
        return True

    def terminate(self) -> None:
        """Close the server."""
        self._end()

    def show(self, pattern: Any, scale: Any = False) -> int:
        """Replace what is playing and queued. Returns a ticket number."""
        return self._played(lambda: self._engine.show(pattern_from_wire(pattern), scale=_flag(scale)))

    def glide(self, pattern: Any, duration: Any = None) -> int:
        """Go there from whatever is playing, with no phase step. Returns a ticket number."""
        return self._played(lambda: self._engine.glide(pattern_from_wire(pattern), duration))

    def submit(self, sequence: Any, repeat: Any = False, scale: Any = False, timeout: Any = None) -> int:
        """Queue a sequence; `repeat` is True or a number of laps. Returns a ticket number."""
        return self._submitted(sequence_from_wire(sequence), repeat, scale, timeout)

    def grid(self, nx: Any, ny: Any, spacing: Any, center: Any, efficiency: Any) -> int:
        """Glide to a grid; ny is 0 for a single AOD. Returns a ticket number."""
        rows = None if ny is None else integer("ny", ny, 0, 2**20) or None
        pattern = Pattern.grid(nx, rows, spacing=spacing, center=center, efficiency=efficiency)
        return self._played(lambda: self._engine.glide(pattern))

    def move(self, dx: Any, dy: Any, duration: Any) -> int:
        """Queue a minimum-jerk move of the whole pattern by dx and dy Hz. Returns a ticket number."""
        with self._desk.moving:
            here = self._engine.pattern
            if here is None:
                raise AodlabError("The light is off, so there is nothing to move.")
            return self._submitted(Sequence.start(here).move(here.shifted(dx, dy), duration))

    def check(self, request: Any) -> dict[str, Any]:
        """Refuse a pattern or sequence as playing it would; otherwise tell its peak, power, chirp and so on."""
        return asdict(self._engine.check(_either(request)))

    def store(self, name: Any, request: Any) -> None:
        """Check a pattern or sequence, and keep it for `play`."""
        thing = _either(request)
        self._engine.check(thing)
        size = sum(map(len, thing.axes)) if isinstance(thing, Pattern) else len(store_of(thing).packed.level)
        self._desk.keep(name, thing, size)

    def play(self, name: Any, repeat: Any = False) -> int:
        """Show a stored pattern, or queue a stored sequence. Returns a ticket number."""
        thing = self._desk.stored(name)
        if isinstance(thing, _Transport):
            raise AodlabError(f"{name!r} is a transport; call rearrange with an occupancy.")
        if isinstance(thing, Sequence):
            return self._submitted(thing, repeat)
        return self._played(lambda: self._engine.show(thing))

    def forget(self, name: Any) -> None:
        """Drop what is stored under this name."""
        self._desk.stored(name, forget=True)

    def store_transport(self, name: Any, sites: Any, target: Any, **options: Any) -> None:
        """Keep the sites, the target [y, x] and the options of plan_transport, for `rearrange`."""
        for key in options:
            choice("option", key, _TRANSPORT_OPTIONS)
            options[key] = _flag(options[key]) if key in ("static", "discard", "partial") else options[key]
        if options.get("trap") is not None:
            instance("trap", options["trap"], dict)
            options["trap"] = Trap(**options["trap"])
        places = pattern_from_wire(sites)
        wanted = _mask("target", target, places)
        plan_transport(places, wanted, wanted, **options)
        for end in (np.min, np.max):  # so that sites out of band are refused now, and not in the midst of a shot
            self._engine.check(Pattern(*(Tones(end(tones.frequency), 1e-3) for tones in places.axes)))
        self._desk.keep(name, _Transport(places, wanted, options), wanted.size)

    def rearrange(self, name: Any, occupancy: Any) -> dict[str, Any]:
        """Plan and queue a stored transport. Returns `ticket`, `filled`, `missing`, `moves` and `duration`."""
        stored = self._desk.stored(name)
        if not isinstance(stored, _Transport):
            raise AodlabError(f"{name!r} is no transport; call play.")
        atoms = _mask("occupancy", occupancy, stored.sites)
        plan = plan_transport(stored.sites, atoms, stored.target, **stored.options)
        facts = {"filled": plan.filled, "missing": plan.missing, "moves": plan.moves}
        return {"ticket": self._submitted(plan.sequence), "duration": plan.sequence.duration} | facts

    def wait(self, ticket: Any = None, timeout: Any = None) -> bool:
        """Until a request has played, by default this connection's latest. False if another replaced it first."""
        patience = np.inf if timeout in (None, np.inf) else number("timeout", timeout, 0)
        key = (self._own_latest or self._desk.issued) if ticket is None else ticket
        found = "played" if ticket is None and not key else self._desk.ticket(key)
        if isinstance(found, str):
            return found == "played"
        deadline = time.monotonic() + patience
        while True:
            try:
                return found.wait(min(_LOOK_UP, max(0.0, deadline - time.monotonic())))
            except WaitTimeoutError as error:
                if time.monotonic() >= deadline or self._is_gone():
                    why = str(error).partition(":")[2]
                    raise WaitTimeoutError(f"The request has not played after {patience:g} s:{why}") from None

    def state(self, ticket: Any) -> str:
        """One of queued, playing, played, replaced and failed."""
        found = self._desk.ticket(ticket)
        return found if isinstance(found, str) else found.state

    def trigger(self) -> None:
        """Release one trigger wait."""
        self._engine.trigger()

    def mark(self, high: Any = True) -> None:
        """Set the card's marker output."""
        self._engine.mark(_flag(high))

    def blank(self) -> int:
        """Switch the light off, and drop what is queued. Returns a ticket number."""
        self._own_latest = self._desk.number(self._engine.blank())
        return self._own_latest

    def stats(self) -> dict[str, Any]:
        """The engine's counters."""
        return dict(vars(self._engine.stats))

    def pattern(self) -> dict[str, Any] | None:
        """What the card ends on; None for darkness."""
        found = self._engine.pattern
        return None if found is None else pattern_to_wire(found)


def _flag(value: Any) -> bool:
    if type(value) not in (bool, int) or value not in (0, 1):
        raise AodlabError(f"Expected True or False, not {short_repr(value)}.")
    return bool(value)


def _either(request: Any) -> Pattern | Sequence:
    is_sequence = isinstance(request, dict) and "segments" in request
    return sequence_from_wire(request) if is_sequence else pattern_from_wire(request)


def _mask(name: str, values: Any, sites: Pattern) -> Mask:
    """Code on ARTIQ's core device may send it flat, row after row."""
    shape = (1 if sites.y is None else len(sites.y), len(sites.x))
    array = values if isinstance(values, np.ndarray) else real_array(name, values)
    return checked_mask(name, array.reshape(shape) if array.shape == (shape[0] * shape[1],) else array, shape)
