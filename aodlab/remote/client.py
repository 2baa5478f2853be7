"""The engine's verbs, on another computer."""

import socket
import threading
from collections.abc import Iterable
from dataclasses import asdict, is_dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, integer, positive
from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError, warn
from aodlab.patterns.pattern import Pair, Pattern
from aodlab.patterns.sequence import as_sequence, sequence_to_json
from aodlab.patterns.tones import Segment
from aodlab.remote import wire
from aodlab.remote.pyon import PYON_2

_ERRORS = {kind.__name__: kind for kind in (StreamError, WaitTimeoutError, TypeError)}
_SPARE_CONNECTIONS = 4


class Fields(dict[str, Any]):
    """A dict whose keys can be read as attributes too, as the engine's own results are."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class RemoteTicket(int):
    """A ticket's number."""

    client: "Client"

    def wait(self, timeout: float | None = None) -> bool:
        return self.client.wait(self, timeout)

    @property
    def state(self) -> str:
        return str(self.client.call("state", int(self)))


class Client:
    """What `connect` returns. Any thread may call any verb, and none waits for another's."""

    def __init__(self, host: str, port: int, tls: wire.Certificates | None, timeout: float) -> None:
        instance("host", host, str)
        self._address = host, integer("port", port, 1, 65535)
        self._tls = None if tls is None else wire.tls_context(tls, of_a_server=False)
        self._timeout = positive("timeout", timeout)
        self._lock = threading.Lock()
        self._latest: int | None = None
        self._closed = False
        self._idle = [self._connection()]

    def _connection(self) -> wire.Lines:
        where = "{}, port {}".format(*self._address)
        try:
            connection = socket.create_connection(self._address, self._timeout)
        except (OSError, UnicodeError) as error:
            raise AodlabError(f"Cannot connect to {where}: {error}. Is aodlab serving there?") from None
        try:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            connection = self._tls.wrap_socket(connection) if self._tls else connection
            lines = wire.Lines(connection)
            lines.write(wire.GREETING)
            if f'"{wire.TARGET}"' not in lines.read(self._timeout):
                raise OSError("it is no aodlab server")
            lines.write(f"{wire.TARGET} {wire.NEWER_ENCODING}")
            lines.read(self._timeout)
        except (OSError, EOFError, AodlabError) as error:
            connection.close()
            raise AodlabError(
                f"{where} did not let this client in ({str(error) or 'it hung up'}). It may not allow this computer, "
                "want other certificates, or have too many connections."
            ) from None
        return lines

    def call(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        """Any verb, with plain values."""
        line = PYON_2.encode({"action": "call", "name": name, "args": list(arguments), "kwargs": keywords})
        if len(line) > wire.LONGEST_LINE:
            raise AodlabError(
                f"The request has {len(line):,} bytes; the limit is {wire.LONGEST_LINE:,}. Send it in parts."
            )
        reply = PYON_2.decode(self._exchange(line, None if name == "wait" else self._timeout))
        for warning in reply.get("warnings", ()):
            warn(warning)
        if reply["status"] != "ok":
            raise _ERRORS.get(reply["exception"].get("aodlab"), AodlabError)(reply["exception"]["message"])
        return reply["ret"]

    def _exchange(self, line: str, timeout: float | None) -> str:
        with self._lock:
            if self._closed:
                raise AodlabError("This client is closed.")
            lines = self._idle.pop() if self._idle else None
        lines = lines or self._connection()
        try:
            lines.write(line)
            reply = lines.read(timeout)
        except BaseException as error:  # after an interrupt too, the reply would be taken for the next call's
            lines.socket.close()
            if not isinstance(error, OSError | EOFError):
                raise
            raise AodlabError(
                f"The server did not answer ({str(error) or 'it hung up'}), so the request may or may not have been "
                "carried out. The next call connects again."
            ) from None
        with self._lock:
            if self._closed or len(self._idle) >= _SPARE_CONNECTIONS:
                lines.socket.close()
            else:
                self._idle.append(lines)
        return reply

    def _ticket(self, number: int) -> RemoteTicket:
        ticket = RemoteTicket(number)
        ticket.client = self
        self._latest = number
        return ticket

    def ping(self) -> bool:
        return bool(self.call("ping"))

    def show(self, pattern: Pattern, *, scale: bool = False) -> RemoteTicket:
        return self._ticket(self.call("show", _pattern(pattern), scale))

    def glide(self, pattern: Pattern, duration: float | None = None) -> RemoteTicket:
        return self._ticket(self.call("glide", _pattern(pattern), duration))

    def submit(
        self,
        segments: Iterable[Segment],
        *,
        scale: bool = False,
        repeat: bool | int = False,
        timeout: float | None = None,
    ) -> RemoteTicket:
        return self._ticket(self.call("submit", sequence_to_json(as_sequence(segments)), repeat, scale, timeout))

    def grid(self, nx: int, ny: int | None, spacing: Pair, center: Pair, efficiency: float) -> RemoteTicket:
        return self._ticket(self.call("grid", nx, ny, spacing, center, efficiency))

    def move(self, dx: float, dy: float, duration: float) -> RemoteTicket:
        return self._ticket(self.call("move", dx, dy, duration))

    def check(self, request: Pattern | Iterable[Segment]) -> Fields:
        return Fields(self.call("check", _either(request)))

    def store(self, name: str, request: Pattern | Iterable[Segment]) -> None:
        self.call("store", name, _either(request))

    def play(self, name: str, repeat: bool | int = False) -> RemoteTicket:
        return self._ticket(self.call("play", name, repeat))

    def forget(self, name: str) -> None:
        self.call("forget", name)

    def store_transport(self, name: str, sites: Pattern, target: ArrayLike, **options: Any) -> None:
        """With the options of `plan_transport`."""
        if is_dataclass(trap := options.get("trap")) and not isinstance(trap, type):
            options["trap"] = asdict(trap)
        self.call("store_transport", name, _pattern(sites), np.asarray(target), **options)

    def rearrange(self, name: str, occupancy: ArrayLike) -> Fields:
        """Gives `ticket`, `filled`, `missing`, `moves` and `duration`."""
        found = self.call("rearrange", name, np.asarray(occupancy))
        return Fields(found, ticket=self._ticket(found["ticket"]))

    def wait(self, ticket: int | None = None, timeout: float | None = None) -> bool:
        """By default for this client's latest request."""
        return bool(self.call("wait", self._latest if ticket is None else int(ticket), timeout))

    def trigger(self) -> None:
        self.call("trigger")

    def mark(self, high: bool = True) -> None:
        self.call("mark", high)

    def blank(self) -> RemoteTicket:
        return self._ticket(self.call("blank"))

    def stats(self) -> Fields:
        return Fields(self.call("stats"))

    def pattern(self) -> Pattern | None:
        found = self.call("pattern")
        return None if found is None else wire.pattern_from_wire(found)

    def close(self) -> None:
        """The light stays as it is."""
        with self._lock:
            self._closed = True
            while self._idle:
                self._idle.pop().socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return "<Client: {}, port {}>".format(*self._address)


def _pattern(pattern: Pattern) -> dict[str, Any]:
    instance("pattern", pattern, Pattern)
    return wire.pattern_to_wire(pattern)


def _either(request: Pattern | Iterable[Segment]) -> dict[str, Any]:
    return _pattern(request) if isinstance(request, Pattern) else sequence_to_json(as_sequence(request))


def connect(
    host: str = "127.0.0.1", port: int = wire.PORT, *, tls: wire.Certificates | None = None, timeout: float = 90.0
) -> Client:
    """A client with the engine's verbs and errors. `timeout` is the seconds for any reply but that of `wait`.

    `tls` gives the files of the client's certificate, its key, and the server's certificate.
    """
    return Client(host, port, tls, timeout)
