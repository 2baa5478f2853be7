"""The numbers by which clients refer to tickets."""

import secrets
import threading
from collections import OrderedDict
from typing import Any, NamedTuple

from aodlab.base.arguments import integer
from aodlab.base.errors import AodlabError
from aodlab.engine.ticket import Ticket

MAX_TICKETS = 10_000
MAX_TICKET_NUMBER = 2**31 - 1  # ARTIQ's core device has signed 32-bit integers.


class FinishedTicket(NamedTuple):
    """What is kept of a finished request. Its ticket is let go, since that keeps the whole sequence in memory."""

    state: str
    gap: float | None
    paused: float


def random_ticket_number() -> int:
    """Return a number from the system's entropy, which no seed that the user sets can make repeat."""
    return 1 + secrets.randbelow(MAX_TICKET_NUMBER)


class TicketRegistry:
    """Numbers the tickets of one run of a server. Any thread may call any method.

    The numbers count up from a random start, and go on from 1 after the largest. A number from another run is
    therefore unknown here, unless it happens to be one of the few that are remembered.
    """

    def __init__(self) -> None:
        self.latest_number: int | None = None
        self._first_number = random_ticket_number()
        self._count = 0
        self._lock = threading.Lock()
        self._tickets: OrderedDict[int, Ticket] = OrderedDict()
        self._finished: OrderedDict[int, FinishedTicket] = OrderedDict()

    def register(self, ticket: Ticket) -> int:
        """Remember a ticket, and return its number."""
        with self._lock:
            self._prune()
            number = 1 + (self._first_number - 1 + self._count) % MAX_TICKET_NUMBER
            self._count += 1
            self._tickets[number] = ticket
            self.latest_number = number
            return number

    def _prune(self) -> None:
        while self._tickets:
            number, oldest = next(iter(self._tickets.items()))
            state = oldest.state
            if state in ("queued", "playing"):
                break
            del self._tickets[number]
            self._finished[number] = FinishedTicket(state, oldest.gap, oldest.paused)
        while len(self._tickets) > MAX_TICKETS:
            self._tickets.popitem(last=False)
        while len(self._finished) > MAX_TICKETS:
            self._finished.popitem(last=False)

    def find(self, number: Any) -> Ticket | FinishedTicket:
        """Return the ticket with this number, or what has been kept of it."""
        key = integer("The ticket", number, 1, MAX_TICKET_NUMBER)
        with self._lock:
            ticket = self._tickets.get(key) or self._finished.get(key)
            is_from_this_run = (key - self._first_number) % MAX_TICKET_NUMBER < self._count
        if ticket is not None:
            return ticket
        if is_from_this_run:
            raise AodlabError(f"There is no ticket {key} any more; only the last {MAX_TICKETS:,} are remembered.")
        raise AodlabError(
            f"There is no ticket {key} in this run of the server. If the server has been restarted since the request "
            "was made, it cannot tell whether the request played."
        )
