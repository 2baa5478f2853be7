"""What both ends share: the greeting, lines on a socket, TLS, and the form of patterns and sequences."""

import socket
import ssl
import time
from typing import Any

from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path, check_format
from aodlab.base.types import PathLike
from aodlab.patterns import storage
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, sequence_from_json
from aodlab.patterns.tones import PhaseRule

GREETING = "ARTIQ pc_rpc"
TARGET = "aodlab"
NEWER_ENCODING = "pyon_v2"
PORT = 3290
LONGEST_LINE = 8_000_000  # bytes
PATIENCE = 30.0  # seconds for a line that has begun, or for a reply to be taken
Certificates = tuple[PathLike, PathLike, PathLike]  # our certificate, its key, and the peers' that we trust


class LineTooLongError(AodlabError):
    """The rest of it has not been read, so the connection is of no more use."""


class Lines:
    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = connection
        self._buffer = bytearray()

    def read(self, wait: float | None = None, longest: int = LONGEST_LINE) -> str:
        """Within `wait` seconds; without, the line may begin at any time. Raises EOFError if the peer has gone."""
        deadline = None if wait is None else time.monotonic() + wait
        searched = 0
        while (end := self._buffer.find(b"\n", searched)) < 0 and len(self._buffer) <= longest:
            searched = len(self._buffer)
            if deadline is None and searched:
                deadline = time.monotonic() + PATIENCE
            self._wait_for(None if deadline is None else max(deadline - time.monotonic(), 1e-6))
            received = self.socket.recv(65536)
            if not received:
                raise EOFError
            if deadline is not None and time.monotonic() > deadline:
                raise TimeoutError
            self._buffer += received
        if not 0 <= end <= longest:
            raise LineTooLongError(f"The message is longer than {longest:,} bytes, which is the limit.")
        line = self._buffer[:end].decode(errors="replace")
        del self._buffer[: end + 1]
        return line

    def write(self, line: str) -> None:
        self._wait_for(PATIENCE)
        self.socket.sendall(f"{line}\n".encode())

    def _wait_for(self, seconds: float | None) -> None:
        if seconds != self.socket.gettimeout():
            self.socket.settimeout(seconds)


def tls_context(certificates: Certificates, of_a_server: bool) -> ssl.SSLContext:
    """As sipyco has it: each end trusts the other's very certificate, whatever its host name."""
    if not isinstance(certificates, tuple | list) or len(certificates) != 3:
        raise AodlabError("tls takes three files: this end's certificate, its key, and the certificates to trust.")
    own, key, peers = map(as_path, certificates)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if of_a_server else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_cert_chain(own, key, password="")
        context.load_verify_locations(peers)
    except OSError as error:
        raise AodlabError(f"The certificates {own}, {key} and {peers} cannot be used: {error}.") from None
    return context


def pattern_to_wire(pattern: Pattern) -> dict[str, Any]:
    """Its file's fields; and the rule for phases that it has only inherited, which must not restart a tone."""
    return storage.axes_to_json(pattern.axes, PhaseRule.WANTED) | {"raw": bool(pattern.raw), "trim": pattern.trim}


def pattern_from_wire(value: object) -> Pattern:
    found = storage.fields(_without_head(value, "pattern"), "a pattern", ("x",), ("y", "raw", "trim"))
    axes = storage.axes_from_json(found, PhaseRule.WANTED)
    return Pattern(*axes, raw=storage.flag(found, "raw"), trim=found.get("trim"))


def sequence_from_wire(value: object) -> Sequence:
    found = _without_head(value, "sequence")
    if isinstance(found, dict) and isinstance(found.get("segments"), tuple):
        found["segments"] = list(found["segments"])
    return sequence_from_json(found)


def _without_head(value: object, kind: str) -> object:
    if not isinstance(value, dict):
        return value
    found = dict(value)
    name, version = found.pop("format", f"aodlab.{kind}"), found.pop("format_version", 1)
    check_format("That", name, version, kind, storage.NEWEST[kind])
    return found
