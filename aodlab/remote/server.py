"""Listens for clients, and gives each a thread of its own, so that none can hold up another."""

import json
import logging
import selectors
import socket
import ssl
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from aodlab import core
from aodlab.base import platform
from aodlab.base.arguments import instance, integer
from aodlab.base.errors import AodlabError
from aodlab.remote import access, pyon, wire

if TYPE_CHECKING:
    from aodlab.engine import Engine

MOST_CONNECTIONS = 32
_GREETING_TIME = 5.0  # seconds
_LONGEST_GREETING = 100  # bytes
_LOG = logging.getLogger("aodlab.remote")
_servers: list["Server"] = []


@dataclass(eq=False)
class _Guest:
    socket: socket.socket
    host: str
    greeted: bool = False

    def send_away(self) -> None:
        with suppress(OSError):
            socket.socket.shutdown(self.socket, socket.SHUT_RDWR)  # beneath any TLS, which its own thread is using


class Server:
    """What `serve` returns."""

    def __init__(
        self,
        engine: "Engine",
        listeners: list[socket.socket],
        allowed: list[access.Network] | None,
        tls: ssl.SSLContext | None,
    ) -> None:
        from aodlab.remote.methods import ServerState  # late, since it needs the native core

        self._desk = ServerState(engine)
        self._listeners = listeners
        self._port: int = listeners[0].getsockname()[1]
        self._allowed = allowed
        self._tls = tls
        self._guests: list[_Guest] = []
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._bell, self._ringer = socket.socketpair()
        self._porter = threading.Thread(target=self._accept, name="aodlab-server", daemon=True)
        self._porter.start()
        _servers.append(self)

    @property
    def port(self) -> int:
        return self._port

    @property
    def engine(self) -> "Engine":
        return self._desk.engine

    @property
    def clients(self) -> list[str]:
        """The address of each that is connected."""
        return [guest.host for guest in list(self._guests) if guest.greeted]

    @property
    def paused(self) -> bool:
        """While it is set, requests for light are refused. The workbench's Blank sets it."""
        return self._desk.paused

    @paused.setter
    def paused(self, paused: bool) -> None:
        self._desk.paused = bool(paused)

    def _accept(self) -> None:
        with selectors.DefaultSelector() as selector:
            for listener in (*self._listeners, self._bell):
                listener.setblocking(False)
                selector.register(listener, selectors.EVENT_READ, listener)
            while not self._closed.is_set():
                for key, _ in selector.select():
                    with suppress(OSError):  # it has gone again, or the bell has rung
                        connection, address = key.data.accept()
                        self._admit(_Guest(connection, address[0]))

    def _admit(self, guest: _Guest) -> None:
        with self._lock:
            is_allowed = self._allowed is None or access.is_within(guest.host, self._allowed)
            silent = next((other for other in self._guests if not other.greeted), None)
            if is_allowed and silent and len(self._guests) >= MOST_CONNECTIONS:
                self._guests.remove(silent)
                silent.send_away()
            if is_allowed and len(self._guests) < MOST_CONNECTIONS:
                self._guests.append(guest)
                threading.Thread(target=self._attend, args=(guest,), name="aodlab-client", daemon=True).start()
                return
        _LOG.info("%s was turned away: %s", guest.host, "too many connections" if is_allowed else "not allowed")
        guest.socket.close()

    def _attend(self, guest: _Guest) -> None:
        try:
            platform.enable_keepalive(guest.socket)
            guest.socket.settimeout(_GREETING_TIME)
            if self._tls:
                guest.socket = secured = self._tls.wrap_socket(guest.socket, True, do_handshake_on_connect=False)
                secured.do_handshake()
            lines = wire.Lines(guest.socket)
            if encoding := _greet(lines):
                guest.greeted = True
                _LOG.info("%s has connected", guest.host)
                self._converse(guest, lines, encoding)
        except (OSError, EOFError, AodlabError) as error:
            _LOG.info("%s has gone%s", guest.host, f": {error}" if str(error) else "")
        finally:
            guest.socket.close()
            with self._lock, suppress(ValueError):
                self._guests.remove(guest)

    def _converse(self, guest: _Guest, lines: wire.Lines, encoding: pyon.Encoding) -> None:
        from aodlab.remote import calls, methods

        ending = threading.Event()
        own = methods.RemoteMethods(self._desk, lambda: platform.is_disconnected(guest.socket), ending.set)
        lines.write(encoding.encode(set(calls.METHODS)))
        try:
            while not ending.is_set():
                line = lines.read()
                if self._closed.is_set():
                    return
                lines.write(calls.answer(own, line, encoding, guest.host))
        except wire.LineTooLongError as error:
            lines.write(encoding.encode(calls.failure(error)))
        finally:
            if ending.is_set():
                self.close()

    def wait(self, timeout: float | None = None) -> bool:
        """Until it is closed, as a client's `terminate` does. False if the time ran out first."""
        return self._closed.wait(timeout)

    def close(self) -> None:
        """Send every client away. The engine plays on."""
        with self._lock:
            if self._closed.is_set():
                return
            self._closed.set()
            _servers.remove(self)
        self._ringer.close()
        self._porter.join()
        for listener in (*self._listeners, self._bell):
            listener.close()
        for guest in list(self._guests):
            guest.send_away()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "closed" if self._closed.is_set() else f"{len(self.clients)} connected"
        return f"<Server: port {self.port}, {state}>"


def _greet(lines: wire.Lines) -> pyon.Encoding | None:
    if lines.read(_GREETING_TIME, _LONGEST_GREETING) != wire.GREETING:
        return None
    description = "Acousto-optic deflectors, through aodlab"
    lines.write(json.dumps({"targets": [wire.TARGET], "description": description, "features": [wire.NEWER_ENCODING]}))
    chosen = lines.read(wire.PATIENCE, _LONGEST_GREETING)
    return {wire.TARGET: pyon.PYON_1, f"{wire.TARGET} {wire.NEWER_ENCODING}": pyon.PYON_2}.get(chosen)


def servers_of(engine: "Engine") -> list[Server]:
    return [server for server in list(_servers) if server.engine is engine]


def serve(
    engine: "Engine",
    *,
    port: int = wire.PORT,
    host: str | Iterable[str] = "127.0.0.1",
    allow: str | Iterable[str] | None = None,
    tls: wire.Certificates | None = None,
) -> Server:
    """Serve the engine in the background, until the result is closed. The port 0 picks a free one.

    Any `host` but loopback needs `allow`, the addresses, networks or names that may connect; or `tls`, the files of
    the server's certificate, its key, and the clients' certificates. A server on this port in this process is replaced.
    """
    core.require("serve")
    from aodlab.engine import Engine

    instance("engine", engine, Engine)
    port = integer("port", port, 0, 65535)
    addresses = access.addresses_of(host)
    exposed = [address for address in addresses if not access.is_loopback(address)]
    if exposed and allow is None and tls is None:
        raise AodlabError(
            f"On {exposed[0]}, anyone on the network could drive the rf amplifier. Pass allow, the hosts that may "
            "connect, or tls, for client certificates."
        )
    allowed = None if allow is None else access.networks_of(allow)
    context = None if tls is None else wire.tls_context(tls, of_a_server=True)
    for earlier in [server for server in _servers if server.port == port]:
        earlier.close()
    return Server(engine, access.listen(addresses, port), allowed, context)
