"""The state that all clients of one server share: numbered tickets, and what is stored under names."""

import threading
from typing import Any, NamedTuple

from aodlab.atoms.prepared_transport import PreparedTransport
from aodlab.base.arguments import short_repr, suggestion
from aodlab.base.errors import AodlabError
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.remote.tickets import TicketRegistry

MAX_STORED_NAMES = 1000
MAX_NAME_LENGTH = 200
MAX_STORED_TONES = 2_000_000  # The tones of every segment count, and so do the sites of a transport.
_MAX_SUGGESTED_NAMES = 50


class Unplayable(NamedTuple):
    """Stands for a sequence of an experiment file that could not be built, so that a client is told why."""

    reason: str


StoredItem = Pattern | Sequence | PreparedTransport | Unplayable


class ServerState:
    """The engine, the tickets and the stored items of one server. Any thread may call any method."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.paused = False
        self.move_lock = threading.Lock()  # It keeps two relative moves from starting at the same place.
        self.tickets = TicketRegistry()
        self._lock = threading.Lock()
        self._items: dict[str, StoredItem] = {}
        self._tone_counts: dict[str, int] = {}

    def store(self, name: Any, item: StoredItem) -> None:
        """Store an item, in place of any earlier one with this name."""
        if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME_LENGTH:
            raise AodlabError(f"A name is text of 1 to {MAX_NAME_LENGTH} characters, not {short_repr(name)}.")
        tone_count = _count_tones(item)
        with self._lock:
            other_counts = [count for other_name, count in self._tone_counts.items() if other_name != name]
            if len(other_counts) >= MAX_STORED_NAMES or sum(other_counts) + tone_count > MAX_STORED_TONES:
                raise AodlabError(
                    f"The limits are {MAX_STORED_NAMES:,} stored names with {MAX_STORED_TONES:,} tones in all; "
                    "forget some."
                )
            self._items[name] = item
            self._tone_counts[name] = tone_count

    def find_item(self, name: Any) -> Pattern | Sequence | PreparedTransport:
        with self._lock:
            self._require_stored(name)
            item = self._items[name]
        if isinstance(item, Unplayable):
            raise AodlabError(item.reason)
        return item

    def find_request(self, name: Any) -> Pattern | Sequence:
        item = self.find_item(name)
        if isinstance(item, PreparedTransport):
            raise AodlabError(f"{name!r} is a transport; call rearrange with an occupancy.")
        return item

    def names(self) -> list[str]:
        with self._lock:
            return list(self._items)

    def forget(self, name: Any) -> None:
        with self._lock:
            self._require_stored(name)
            del self._items[name]
            del self._tone_counts[name]

    def _require_stored(self, name: Any) -> None:
        if isinstance(name, str) and name in self._items:
            return
        hint = "Store it first."
        if self._items:
            hint = suggestion(str(name)[:MAX_NAME_LENGTH], list(self._items)[:_MAX_SUGGESTED_NAMES])
        raise AodlabError(f"Nothing is stored as {short_repr(name)}. {hint}")


def _count_tones(item: StoredItem) -> int:
    """Return the number of tones on both axes, summed over all segments, or a transport's number of sites."""
    if isinstance(item, Pattern):
        return sum(len(tones) for tones in item.axes)
    if isinstance(item, Sequence):
        return len(store_of(item).packed.level)
    return item.target.size if isinstance(item, PreparedTransport) else 0
