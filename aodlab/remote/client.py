"""The client, which controls an engine in another process or on another computer."""

from __future__ import annotations

import socket
import threading
from collections.abc import Iterable
from dataclasses import asdict, is_dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, integer, positive
from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError, warn
from aodlab.base.quantities import without_units
from aodlab.patterns.pattern import Pair, Pattern
from aodlab.patterns.tones import Segment
from aodlab.remote import wire
from aodlab.remote.pyon import PYON_2
from aodlab.remote.serialisation import (
    pattern_from_wire,
    pattern_or_sequence_to_wire,
    pattern_to_wire,
    sequence_to_wire,
)

# The client raises these as the server did. Any other exception of the server becomes an AodlabError.
_ERROR_CLASSES = {cls.__name__: cls for cls in (StreamError, WaitTimeoutError, TypeError)}
_MAX_IDLE_CONNECTIONS = 4
_OPTION_UNITS = {"speed": "Hz/s", "ramp": "s"}
_WAITING_METHODS = ("wait", "wait_for_shot")  # These have timeouts of their own.


class AttributeDict(dict[str, Any]):
    """A dict whose keys can also be read as attributes, like the fields of the engine's own results."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class RemoteTicket(int):
    """The ticket of a request that a client has made. It is an ``int``, whose value is the server's ticket number.

    The server remembers its last 10,000 tickets. Once the server has been restarted, using an older ticket raises an
    ``AodlabError``.

    Attributes
    ----------
    client : Client
        The client that made the request.
    """

    client: Client

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until the request has played.

        Parameters
        ----------
        timeout : float, optional
            The longest time to wait, in seconds. By default there is no limit.

        Returns
        -------
        bool
            True if the request has played, and False if another request replaced it first.

        Raises
        ------
        TimeoutError
            If the time runs out. The request is not cancelled.
        StreamError
            If a fault, or the closing of the engine, has cut the request short.
        """
        return self.client.wait(self, timeout)

    @property
    def state(self) -> str:
        """The request's state, which is read from the server each time.

        It is ``"queued"``, ``"playing"``, ``"played"``, ``"replaced"`` or ``"failed"``.
        """
        return str(self.client.call("state", int(self)))

    @property
    def gap(self) -> float | None:
        """The seconds for which the light stood still between the request before and this one, as in ``Ticket.gap``.

        It is read from the server each time, and is None until the request has begun.
        """
        gap: float | None = self.client.call("gap", int(self))
        return gap

    @property
    def paused(self) -> float:
        """The seconds by which pauses have lengthened the request so far, as in ``Ticket.paused``."""
        return float(self.client.call("paused", int(self)))


class Client:
    """A connection to a server, with much the same methods as an ``Engine``. It is made by ``aodlab.remote.connect``.

    The engine's errors and warnings are raised again in the client. Every call also raises ``AodlabError`` if the
    client is closed or the server does not answer. Requests for light are refused while the server is paused or a
    measurement is using the engine.

    Any thread may call any method, and no call waits for another thread's call. A ``with`` block closes the client
    at the end.

    Examples
    --------
    >>> from aodlab import remote
    >>> array = Pattern.grid(3, 3, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
    >>> with Engine() as engine, remote.serve(engine, port=0) as server:
    ...     with remote.connect(port=server.port) as client:
    ...         client.store("out", Sequence.start(array).move(array.shifted(x=3 * MHz), 200 * us))
    ...         ticket = client.glide(array)
    ...         client.play("out").wait()
    True
    """

    def __init__(self, host: str, port: int, tls: wire.Certificates | None, timeout: float) -> None:
        instance("host", host, str)
        self._host = host
        self._port = integer("port", port, 1, wire.MAX_PORT)
        self._tls = None if tls is None else wire.make_tls_context(tls, server_side=False)
        self._timeout = positive("timeout", timeout)
        self._lock = threading.Lock()
        self._last_ticket_number: int | None = None
        self._closed = False
        # A call takes a connection from this pool, or opens another if they are all in use.
        self._idle_connections = [self._connect()]

    def _connect(self) -> wire.LineSocket:
        """Open a connection, and carry out sipyco's handshake."""
        server = f"{self._host}, port {self._port}"
        try:
            connection = socket.create_connection((self._host, self._port), self._timeout)
        except (OSError, UnicodeError) as error:
            raise AodlabError(f"Cannot connect to {server}: {error}. Is aodlab serving there?") from None
        try:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if self._tls:
                connection = self._tls.wrap_socket(connection)
            lines = wire.LineSocket(connection)
            lines.write(wire.GREETING)
            if f'"{wire.TARGET}"' not in lines.read(self._timeout):
                raise OSError("it is no aodlab server")
            lines.write(f"{wire.TARGET} {wire.PYON_2_FEATURE}")
            lines.read(self._timeout)  # The server sends the names of its methods, which are not needed.
        except (OSError, EOFError, AodlabError) as error:
            connection.close()
            raise AodlabError(
                f"{server} did not let this client in ({str(error) or 'it hung up'}). It may not allow this computer, "
                "want other certificates, or have too many connections."
            ) from None
        return lines

    def call(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        """Call any of the server's methods by name, with plain values.

        Parameters
        ----------
        name : str
            The name of the method, such as ``"state"`` or ``"terminate"``.
        *arguments : object
            Its positional arguments: numbers, strings, booleans, None, arrays, or lists, tuples and dicts of these.
            A pattern or a sequence is given as a dict with the fields of its file.
        **keywords : object
            Its keyword arguments, of the same types.

        Returns
        -------
        object
            The method's result, as plain values.

        Raises
        ------
        AodlabError
            If there is no such method, if the server refuses the call, or if the encoded call exceeds 8 MB.
        TypeError
            If the arguments do not match the method's parameters.
        """
        plain_arguments = [without_units(f"An argument of {name}", value) for value in arguments]
        plain_keywords = {key: without_units(key, value) for key, value in keywords.items()}
        line = PYON_2.encode({"action": "call", "name": name, "args": plain_arguments, "kwargs": plain_keywords})
        if len(line) > wire.MAX_LINE_BYTES:
            raise AodlabError(
                f"The request has {len(line):,} bytes; the limit is {wire.MAX_LINE_BYTES:,}. Send it in parts."
            )
        reply_timeout = None if name in _WAITING_METHODS else self._timeout
        reply = PYON_2.decode(self._exchange(line, reply_timeout))
        for warning in reply.get("warnings", ()):
            warn(warning)
        if reply["status"] != "ok":
            error_class = _ERROR_CLASSES.get(reply["exception"].get("aodlab"), AodlabError)
            raise error_class(reply["exception"]["message"])
        return reply["ret"]

    def _take_connection(self) -> wire.LineSocket:
        """Return an idle connection that is still open, or else a new one."""
        with self._lock:
            if self._closed:
                raise AodlabError("This client is closed.")
            while self._idle_connections:
                lines = self._idle_connections.pop()
                if not lines.is_readable():  # A server sends nothing unasked, so a readable connection has ended.
                    return lines
                lines.socket.close()
        return self._connect()

    def _exchange(self, line: str, timeout: float | None) -> str:
        """Send a line on a connection that no other thread is using, and return the reply."""
        lines = self._take_connection()
        try:
            lines.write(line)
            reply = lines.read(timeout)
        except BaseException as error:
            # The connection is closed even after a KeyboardInterrupt, or the next call would read this call's reply.
            lines.socket.close()
            if not isinstance(error, OSError | EOFError):
                raise
            raise AodlabError(
                f"The server did not answer ({str(error) or 'it hung up'}), so the request may or may not have been "
                "carried out. The next call connects again."
            ) from None
        with self._lock:
            if self._closed or len(self._idle_connections) >= _MAX_IDLE_CONNECTIONS:
                lines.socket.close()
            else:
                self._idle_connections.append(lines)
        return reply

    def _make_ticket(self, number: int) -> RemoteTicket:
        """Return the ticket with this number, and remember it as this client's latest."""
        ticket = RemoteTicket(number)
        ticket.client = self
        self._last_ticket_number = number
        return ticket

    def ping(self) -> bool:
        """Check that the server answers.

        Returns
        -------
        bool
            Always True.

        Raises
        ------
        AodlabError
            If the server does not answer.
        """
        return bool(self.call("ping"))

    def show(self, pattern: Pattern, *, scale: bool = False) -> RemoteTicket:
        """Replace whatever is playing and queued with a pattern, and hold it.

        Parameters
        ----------
        pattern : Pattern
            The pattern to hold.
        scale : bool
            Whether to dim a pattern that asks for too much light or rf power, instead of refusing it.

        Returns
        -------
        RemoteTicket
            The ticket of the request.

        Raises
        ------
        AodlabError
            If the request is refused. Whatever was playing goes on.
        """
        return self._make_ticket(self.call("show", pattern_to_wire(pattern), scale))

    def glide(self, pattern: Pattern | str, duration: float | None = None) -> RemoteTicket:
        """Change smoothly from whatever is playing to a pattern, with no phase step, and hold it.

        Parameters
        ----------
        pattern : Pattern or str
            The pattern to end on, or a stored name. For a stored sequence, the glide ends on its first pattern.
        duration : float, optional
            The length of the move or fade, in seconds. By default the engine chooses it, as in ``Engine.glide``.

        Returns
        -------
        RemoteTicket
            The ticket of the request.

        Raises
        ------
        AodlabError
            If the request is refused.
        """
        target = pattern if isinstance(pattern, str) else pattern_to_wire(pattern)
        return self._make_ticket(self.call("glide", target, without_units("duration", duration, "s")))

    def submit(
        self,
        segments: Iterable[Segment],
        *,
        scale: bool = False,
        repeat: bool | int = False,
        timeout: float | None = None,
    ) -> RemoteTicket:
        """Queue a sequence, to play after the requests that are already queued.

        The sequence is sent and checked on every call. For one that is played in every shot, ``store`` and ``play``
        are quicker.

        Parameters
        ----------
        segments : Sequence or iterable of Segment
            What to play.
        scale : bool
            Whether to dim a sequence that asks for too much light or rf power, instead of refusing it.
        repeat : bool or int
            The number of laps, or True to loop until another request is waiting.
        timeout : float, optional
            The longest time to wait for room in a full queue, in seconds. It is 10 by default, and 60 at most.

        Returns
        -------
        RemoteTicket
            The ticket of the request.

        Raises
        ------
        AodlabError
            If the request is refused. Whatever was playing goes on.
        TimeoutError
            If the queue stays full for longer than ``timeout``.
        """
        timeout = without_units("timeout", timeout, "s")
        return self._make_ticket(self.call("submit", sequence_to_wire(segments), repeat, scale, timeout))

    def grid(self, nx: int, ny: int | None, spacing: Pair, center: Pair, efficiency: float) -> RemoteTicket:
        """Glide to a rectangular grid of equal spots.

        Parameters
        ----------
        nx : int
            The number of tones on the x axis.
        ny : int or None
            The number of tones on the y axis. It is 0 or None for a single AOD.
        spacing : float or pair of float
            The distance between neighbouring tones, in Hz. A pair gives x and y separately.
        center : float or pair of float
            The frequency of the middle of the grid, in Hz. A pair gives x and y separately.
        efficiency : float
            The fraction of the input light in all spots together.

        Returns
        -------
        RemoteTicket
            The ticket of the request.

        Raises
        ------
        AodlabError
            If the request is refused.
        """
        spacing = without_units("spacing", spacing, "Hz")
        center = without_units("center", center, "Hz")
        return self._make_ticket(self.call("grid", nx, ny, spacing, center, efficiency))

    def move(self, dx: float, dy: float, duration: float) -> RemoteTicket:
        """Queue a minimum-jerk move of the whole pattern, from where the queued requests leave it.

        Parameters
        ----------
        dx : float
            The shift of every x tone, in Hz.
        dy : float
            The shift of every y tone, in Hz. It must be 0 for a single AOD.
        duration : float
            The length of the move, in seconds.

        Returns
        -------
        RemoteTicket
            The ticket of the request.

        Raises
        ------
        AodlabError
            If the light is off, or the move is refused.
        """
        shift = (without_units("dx", dx, "Hz"), without_units("dy", dy, "Hz"))
        return self._make_ticket(self.call("move", *shift, without_units("duration", duration, "s")))

    def check(
        self, request: Pattern | Iterable[Segment], *, scale: bool = False, repeat: bool | int = False
    ) -> AttributeDict:
        """Check a pattern or a sequence without playing it.

        Parameters
        ----------
        request : Pattern, Sequence or iterable of Segment
            What to check.
        scale : bool
            As for ``submit``. If True, the figures are those of the sequence after any dimming.
        repeat : bool or int
            As for ``submit``. The refusals and the trigger timing are those of all laps.

        Returns
        -------
        dict
            The fields of the ``Preview`` that ``Engine.check`` returns, such as ``peak``, ``trigger_delay`` and
            ``trigger_gaps``. They can be read as keys or as attributes.

        Raises
        ------
        AodlabError
            If playing it would be refused.
        """
        return AttributeDict(self.call("check", pattern_or_sequence_to_wire(request), scale, repeat))

    def store(self, name: str, request: Pattern | Iterable[Segment]) -> None:
        """Check a pattern or a sequence, and store it on the server for ``play``.

        All clients of a server share the names, which last until the server is closed.

        Parameters
        ----------
        name : str
            A name of 1 to 200 characters. Anything that is already stored under it is replaced.
        request : Pattern, Sequence or iterable of Segment
            What to store.

        Raises
        ------
        AodlabError
            If playing it would be refused, or if the server would hold more than 1,000 names or 2,000,000 tones.
        """
        self.call("store", name, pattern_or_sequence_to_wire(request))

    def play(self, name: str, repeat: bool | int = False) -> RemoteTicket:
        """Show a stored pattern, or queue a stored sequence.

        Parameters
        ----------
        name : str
            The name that was given to ``store``, or a name from the server's experiment file.
        repeat : bool or int
            The number of laps, or True to loop until another request is waiting. It is ignored for a pattern.

        Returns
        -------
        RemoteTicket
            The ticket of the request.

        Raises
        ------
        AodlabError
            If no pattern or sequence has this name, or the request is refused.
        """
        return self._make_ticket(self.call("play", name, repeat))

    def names(self) -> list[str]:
        """List what is stored on the server.

        Returns
        -------
        list of str
            The names of the stored patterns, sequences and transports, including those of the experiment file.
        """
        return list(self.call("names"))

    def forget(self, name: str) -> None:
        """Delete a stored pattern, sequence or transport from the server.

        Parameters
        ----------
        name : str
            The name under which it is stored.

        Raises
        ------
        AodlabError
            If nothing has this name.
        """
        self.call("forget", name)

    def store_transport(self, name: str, sites: Pattern, target: ArrayLike, **options: Any) -> None:
        """Store everything that ``rearrange`` needs to plan a transport, except the occupancy.

        Parameters
        ----------
        name : str
            A name of 1 to 200 characters. Anything that is already stored under it is replaced.
        sites : Pattern
            A pattern with the frequencies of the static traps.
        target : array_like of bool
            The sites to fill, indexed ``[y, x]`` or flattened row by row.
        **options : object
            The keyword arguments of ``plan_transport``: ``efficiency``, ``speed``, ``ramp``, ``profile``, ``trap``,
            ``static``, ``discard`` and ``partial``.

        Raises
        ------
        AodlabError
            If an option is invalid, the target does not match the sites, a site is outside the band, or the
            server's storage is full.
        """
        trap = options.get("trap")
        if is_dataclass(trap) and not isinstance(trap, type):
            options["trap"] = asdict(trap)
        for key in options.keys() & _OPTION_UNITS.keys():
            options[key] = without_units(key, options[key], _OPTION_UNITS[key])
        self.call("store_transport", name, pattern_to_wire(sites), np.asarray(target), **options)

    def rearrange(self, name: str, occupancy: ArrayLike) -> AttributeDict:
        """Plan a stored transport for the atoms that were loaded, and queue it.

        Parameters
        ----------
        name : str
            The name that was given to ``store_transport``.
        occupancy : array_like of bool
            The sites that hold an atom, indexed ``[y, x]`` or flattened row by row.

        Returns
        -------
        dict
            These entries, which can be read as keys or as attributes:

            - ``ticket``: the ``RemoteTicket`` of the request.
            - ``duration``: the length of the sequence, in seconds.
            - ``filled``: whether there are enough atoms to fill the target.
            - ``missing``: the number of atoms that the target lacks.
            - ``moves``: the number of moves of single atoms.

        Raises
        ------
        AodlabError
            If no transport has this name, the occupancy does not match the sites, or the request is refused.
        """
        result = self.call("rearrange", name, np.asarray(occupancy))
        return AttributeDict(result, ticket=self._make_ticket(result["ticket"]))

    def loop_status(self) -> AttributeDict:
        """Read the state of the server's closed loop.

        Returns
        -------
        dict
            The ``state``, ``message``, ``shots`` and ``counts`` of the ``ClosedLoop``. They can be read as keys or as
            attributes. ``shots`` is also the index that the next shot will get.

        Raises
        ------
        AodlabError
            If no closed loop has been started on the server's engine.
        """
        return AttributeDict(self.call("loop_status"))

    def pause_loop(self, paused: bool = True) -> None:
        """Make the server's closed loop only detect and log the atoms, or let it move them again.

        Parameters
        ----------
        paused : bool
            True to stop moving atoms, and False to move them again.

        Raises
        ------
        AodlabError
            If no closed loop has been started on the server's engine.
        """
        self.call("pause_loop", paused)

    def wait_for_shot(self, index: int, timeout: float | None = None) -> AttributeDict:
        """Wait until a shot of the server's closed loop has had all its frames and its moves have played.

        Parameters
        ----------
        index : int
            The shot's number, counted from 0.
        timeout : float, optional
            The longest time to wait, in seconds. By default there is no limit.

        Returns
        -------
        dict
            The attributes of the ``Shot``, such as ``status``, ``occupancy`` and ``filling``. They can be read as keys
            or as attributes. A filling that is unknown is None.

        Raises
        ------
        TimeoutError
            If the time runs out. The loop goes on.
        AodlabError
            If there is no closed loop, it has ended before that shot, or the shot is not among its last 100.
        """
        return AttributeDict(self.call("wait_for_shot", index, without_units("timeout", timeout, "s")))

    def wait(self, ticket: int | None = None, timeout: float | None = None) -> bool:
        """Wait until a request has played.

        Parameters
        ----------
        ticket : RemoteTicket or int, optional
            The request's ticket. By default it is this client's latest, or the server's latest if this client has
            made no request.
        timeout : float, optional
            The longest time to wait, in seconds. By default there is no limit.

        Returns
        -------
        bool
            True if the request has played or there has been none, and False if another request replaced it first.

        Raises
        ------
        TimeoutError
            If the time runs out. The request is not cancelled.
        StreamError
            If a fault, or the closing of the engine, has cut the request short.
        AodlabError
            If the server does not know the ticket, for example because it has been restarted since the request.
        """
        number = self._last_ticket_number if ticket is None else int(ticket)
        return bool(self.call("wait", number, without_units("timeout", timeout, "s")))

    def trigger(self) -> None:
        """Release one trigger wait, as ``Engine.trigger`` does."""
        self.call("trigger")

    def mark(self, high: bool = True) -> None:
        """Set the card's marker output, as ``Engine.mark`` does.

        Parameters
        ----------
        high : bool
            True to set the output high, and False to set it low.
        """
        self.call("mark", high)

    def blank(self) -> RemoteTicket:
        """Switch the light off, and drop whatever is queued. This works even while the server is paused.

        Returns
        -------
        RemoteTicket
            The ticket of the request.
        """
        return self._make_ticket(self.call("blank"))

    def stats(self) -> AttributeDict:
        """Read the engine's counters.

        Returns
        -------
        dict
            The fields of ``Engine.stats``, such as ``underruns`` and ``waiting``. They can be read as keys or as
            attributes.
        """
        return AttributeDict(self.call("stats"))

    def pattern(self) -> Pattern | None:
        """Read the pattern that will hold once everything queued has played.

        Returns
        -------
        Pattern or None
            The pattern, or None if the light will be off.
        """
        fields = self.call("pattern")
        return None if fields is None else pattern_from_wire(fields)

    def close(self) -> None:
        """Disconnect from the server. The engine goes on playing."""
        with self._lock:
            self._closed = True
            while self._idle_connections:
                self._idle_connections.pop().socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Client: {self._host}, port {self._port}>"


def connect(
    host: str = "127.0.0.1",
    port: int = wire.DEFAULT_PORT,
    *,
    tls: wire.Certificates | None = None,
    timeout: float = 90.0,
) -> Client:
    """Connect to a server that was started by ``aodlab.remote.serve`` or by the command ``aodlab serve``.

    Parameters
    ----------
    host : str
        The server's address or host name.
    port : int
        The server's TCP port.
    tls : tuple of three paths, optional
        The files of the client's certificate, of its private key, and of the server's certificate. They are needed
        if the server uses TLS.
    timeout : float
        The longest time to wait for a connection or a reply, in seconds. It does not apply to ``Client.wait`` and
        ``Client.wait_for_shot``.

    Returns
    -------
    Client
        A client with much the same methods, errors and warnings as an ``Engine``.

    Raises
    ------
    AodlabError
        If the server cannot be reached or rejects this client, or if the certificates cannot be loaded.

    Examples
    --------
    >>> from aodlab import remote
    >>> with Engine() as engine, remote.serve(engine, port=0) as server:
    ...     with remote.connect("127.0.0.1", server.port) as client:
    ...         client.grid(3, 3, spacing=2 * MHz, center=101 * MHz, efficiency=0.3).wait()
    True
    """
    return Client(host, port, tls, timeout)
