"""The server. Each connection has a thread of its own, so that no client can delay another."""

import json
import logging
import selectors
import socket
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from aodlab import core
from aodlab.base import platform
from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError
from aodlab.base.waiting import wait_interruptibly
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, as_sequence
from aodlab.remote import access, pyon, wire

# This module must import without the native core, so whatever needs the engine is imported inside functions.
if TYPE_CHECKING:
    from aodlab.engine import Engine
    from aodlab.remote.server_state import ServerState

MAX_CONNECTIONS = 32
_GREETING_TIMEOUT = 5.0  # seconds
_MAX_GREETING_BYTES = 100
_LOG = logging.getLogger("aodlab.remote")
_open_servers: list["Server"] = []


@dataclass(eq=False)
class _ClientConnection:
    socket: socket.socket
    host: str
    has_greeted: bool = False

    def disconnect(self) -> None:
        """Shut the connection down from another thread, which makes its own thread end."""
        with suppress(OSError):
            # The base class's method leaves the TLS layer alone, which the connection's own thread is using.
            socket.socket.shutdown(self.socket, socket.SHUT_RDWR)


class Server:
    """A server that lets other programs control an engine. It is made by ``aodlab.remote.serve``.

    It runs in background threads until it is closed. A ``with`` block closes it at the end.
    """

    def __init__(self, state: "ServerState", listeners: list[socket.socket], settings: access.AccessSettings) -> None:
        self._state = state
        self._listeners = listeners
        self._port: int = listeners[0].getsockname()[1]
        self._allowed_networks = settings.allowed_networks
        self._tls = settings.tls
        self._connections: list[_ClientConnection] = []
        self._lock = threading.Lock()
        self._closed = threading.Event()
        # Closing the sender wakes the accepting thread from its wait.
        self._wakeup_receiver, self._wakeup_sender = socket.socketpair()
        self._accept_thread = threading.Thread(target=self._accept_connections, name="aodlab-server", daemon=True)
        self._accept_thread.start()
        _open_servers.append(self)

    @property
    def port(self) -> int:
        """The TCP port on which the server listens. If port 0 was asked for, this is the one that was chosen."""
        return self._port

    @property
    def engine(self) -> "Engine":
        """The engine that the clients control."""
        return self._state.engine

    @property
    def clients(self) -> list[str]:
        """The IP address of each open connection. A client with several connections appears several times."""
        return [connection.host for connection in list(self._connections) if connection.has_greeted]

    @property
    def paused(self) -> bool:
        """Whether the clients' requests for light are refused. It can be set.

        The workbench's Blank and Stop buttons set it, and its Resume remote button clears it. Clients can still
        blank, wait and read the engine's state while it is set.
        """
        return self._state.paused

    @paused.setter
    def paused(self, paused: bool) -> None:
        self._state.paused = bool(paused)

    def store(self, name: str, request: Pattern | Sequence) -> None:
        """Check a pattern or a sequence, and store it under a name that the clients can play.

        Parameters
        ----------
        name : str
            A name of 1 to 200 characters. Anything that is already stored under it is replaced.
        request : Pattern or Sequence
            What to store.

        Raises
        ------
        AodlabError
            If playing it would be refused, or if the server would hold more than 1,000 names or 2,000,000 tones.
        """
        item = request if isinstance(request, Pattern) else as_sequence(request)
        self.engine.check(item)
        self._state.store(name, item)

    def _accept_connections(self) -> None:
        with selectors.DefaultSelector() as selector:
            for listener in (*self._listeners, self._wakeup_receiver):
                listener.setblocking(False)
                selector.register(listener, selectors.EVENT_READ, listener)
            while not self._closed.is_set():
                for key, _ in selector.select():
                    # Accepting fails if the client has already gone, and on the wake-up socket.
                    with suppress(OSError):
                        client_socket, address = key.data.accept()
                        self._admit(_ClientConnection(client_socket, address[0]))

    def _admit(self, connection: _ClientConnection) -> None:
        """Start a thread for a new connection, or close it if its host is not allowed or there is no room."""
        if self._allowed_networks is not None and not access.is_in_networks(connection.host, self._allowed_networks):
            self._reject(connection, "not allowed")
            return
        with self._lock:
            if len(self._connections) >= MAX_CONNECTIONS:
                self._drop_silent_connection()
            if len(self._connections) < MAX_CONNECTIONS:
                self._connections.append(connection)
                threading.Thread(
                    target=self._serve_connection, args=(connection,), name="aodlab-client", daemon=True
                ).start()
                return
        self._reject(connection, "too many connections")

    def _drop_silent_connection(self) -> None:
        """Make room by dropping the oldest connection that has not greeted, if there is one."""
        for connection in self._connections:
            if not connection.has_greeted:
                self._connections.remove(connection)
                connection.disconnect()
                return

    @staticmethod
    def _reject(connection: _ClientConnection, reason: str) -> None:
        _LOG.info("%s was turned away: %s", connection.host, reason)
        connection.socket.close()

    def _serve_connection(self, connection: _ClientConnection) -> None:
        try:
            platform.enable_keepalive(connection.socket)
            connection.socket.settimeout(_GREETING_TIMEOUT)
            if self._tls:
                tls_socket = self._tls.wrap_socket(connection.socket, server_side=True, do_handshake_on_connect=False)
                connection.socket = tls_socket  # This comes first, so that disconnect() can interrupt the handshake.
                tls_socket.do_handshake()
            lines = wire.LineSocket(connection.socket)
            if encoding := _negotiate_encoding(lines):
                connection.has_greeted = True
                _LOG.info("%s has connected", connection.host)
                self._answer_calls(connection, lines, encoding)
        except (OSError, EOFError, AodlabError) as error:
            _LOG.info("%s has gone%s", connection.host, f": {error}" if str(error) else "")
        finally:
            connection.socket.close()
            with self._lock, suppress(ValueError):  # It may have been dropped already, to make room.
                self._connections.remove(connection)

    def _answer_calls(self, connection: _ClientConnection, lines: wire.LineSocket, encoding: pyon.Encoding) -> None:
        from aodlab.remote import dispatch
        from aodlab.remote.methods import RemoteMethods

        shutdown_requested = threading.Event()
        methods = RemoteMethods(
            self._state, lambda: platform.is_disconnected(connection.socket), shutdown_requested.set
        )
        lines.write(encoding.encode(set(dispatch.METHODS)))
        try:
            while not shutdown_requested.is_set():
                line = lines.read()
                if self._closed.is_set():
                    return
                lines.write(dispatch.handle_call(methods, line, encoding, connection.host))
        except wire.LineTooLongError as error:
            lines.write(encoding.encode(dispatch.error_reply(error)))
        finally:
            if shutdown_requested.is_set():
                self.close()

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until the server is closed, by ``close`` or by a client that calls ``terminate``.

        Parameters
        ----------
        timeout : float, optional
            The longest time to wait, in seconds. By default there is no limit.

        Returns
        -------
        bool
            True if the server is closed, and False if the time ran out first.
        """
        return wait_interruptibly(self._closed.wait, timeout)

    def close(self) -> None:
        """Stop listening and disconnect every client. The engine goes on playing."""
        with self._lock:
            if self._closed.is_set():
                return
            self._closed.set()
            _open_servers.remove(self)
        self._wakeup_sender.close()
        self._accept_thread.join()
        for listener in (*self._listeners, self._wakeup_receiver):
            listener.close()
        for connection in list(self._connections):
            connection.disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "closed" if self._closed.is_set() else f"{len(self.clients)} connected"
        return f"<Server: port {self.port}, {state}>"


def _negotiate_encoding(lines: wire.LineSocket) -> pyon.Encoding | None:
    """Carry out sipyco's handshake. Return the encoding that the client chose, or None if it broke the protocol."""
    if lines.read(_GREETING_TIMEOUT, _MAX_GREETING_BYTES) != wire.GREETING:
        return None
    description = "Acousto-optic deflectors, through aodlab"
    lines.write(json.dumps({"targets": [wire.TARGET], "description": description, "features": [wire.PYON_2_FEATURE]}))
    encodings = {wire.TARGET: pyon.PYON_1, f"{wire.TARGET} {wire.PYON_2_FEATURE}": pyon.PYON_2}
    return encodings.get(lines.read(wire.LINE_TIMEOUT, _MAX_GREETING_BYTES))


def servers_of(engine: "Engine") -> list[Server]:
    """Return the open servers of an engine."""
    return [server for server in list(_open_servers) if server.engine is engine]


def serve(
    engine: "Engine",
    *,
    port: int = wire.DEFAULT_PORT,
    host: str | Iterable[str] = "127.0.0.1",
    allow: str | Iterable[str] | None = None,
    tls: wire.Certificates | None = None,
) -> Server:
    """Start a server in the background, through which other programs can control an engine.

    It speaks the protocol of sipyco, so its clients may be ARTIQ, labscript or ``aodlab.remote.connect``. An earlier
    server of this process on the same port is closed first, so a notebook's cell can be run again.

    Parameters
    ----------
    engine : Engine
        The engine to control.
    port : int
        The TCP port to listen on. With 0 the system chooses a free one, which ``Server.port`` then gives.
    host : str or list of str
        The addresses or host names to listen on, or ``"*"`` for every IPv4 interface. Any address other than
        loopback needs ``allow`` or ``tls``.
    allow : str or list of str, optional
        The addresses, networks (such as ``"10.0.0.0/24"``) or host names that may connect. Names are looked up once,
        during this call. By default, every host that can reach the server may connect.
    tls : tuple of three paths, optional
        The files of the server's certificate, of its private key, and of the clients' certificates that it trusts.
        With these, connections are encrypted and a client without a trusted certificate is rejected.

    Returns
    -------
    Server
        The running server. It serves until it is closed.

    Raises
    ------
    AodlabError
        If ``host`` is not loopback and neither ``allow`` nor ``tls`` is given, if a name cannot be found, if the
        certificates cannot be loaded, or if the port cannot be opened.

    Examples
    --------
    >>> from aodlab import remote
    >>> with Engine() as engine, remote.serve(engine, port=0) as server:
    ...     with remote.connect(port=server.port) as client:
    ...         client.ping()
    True
    """
    core.require("serve")
    from aodlab.engine import Engine
    from aodlab.remote.server_state import ServerState

    instance("engine", engine, Engine)
    settings = access.checked_settings(port, host, allow, tls)
    for earlier_server in [server for server in _open_servers if server.port == settings.port]:
        earlier_server.close()
    return Server(ServerState(engine), access.listen(settings.addresses, settings.port), settings)
