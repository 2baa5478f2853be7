"""The transport that the server and the client share: the protocol's constants, lines on a socket, and TLS."""

import selectors
import socket
import ssl
import time

from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path
from aodlab.base.types import PathLike

GREETING = "ARTIQ pc_rpc"
TARGET = "aodlab"
PYON_2_FEATURE = "pyon_v2"
DEFAULT_PORT = 3290
MAX_PORT = 65535
MAX_LINE_BYTES = 8_000_000
# The seconds within which a line that has begun must arrive, and within which the peer must accept a line.
LINE_TIMEOUT = 30.0
_RECEIVE_BYTES = 65536
_MIN_SOCKET_TIMEOUT = 1e-6  # A timeout of zero would make the socket non-blocking.

# The files of this end's certificate, of its private key, and of the peers' certificates that it trusts.
Certificates = tuple[PathLike, PathLike, PathLike]


class LineTooLongError(AodlabError):
    """A line exceeds the limit. The rest of it has not been read, so the connection cannot be used again."""


class LineSocket:
    """A socket that sends and receives whole lines of text."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = connection
        self._buffer = bytearray()

    def read(self, timeout: float | None = None, max_bytes: int = MAX_LINE_BYTES) -> str:
        """Return the next line, which must arrive within ``timeout`` seconds.

        Without a timeout the line may begin at any time, but must then end within ``LINE_TIMEOUT``. This raises
        EOFError if the peer has disconnected.
        """
        deadline = None if timeout is None else time.perf_counter() + timeout
        searched_bytes = 0
        while (end := self._buffer.find(b"\n", searched_bytes)) < 0 and len(self._buffer) <= max_bytes:
            searched_bytes = len(self._buffer)
            line_has_begun = searched_bytes > 0
            if deadline is None and line_has_begun:
                deadline = time.perf_counter() + LINE_TIMEOUT
            self._set_timeout(None if deadline is None else max(deadline - time.perf_counter(), _MIN_SOCKET_TIMEOUT))
            received = self.socket.recv(_RECEIVE_BYTES)
            if not received:
                raise EOFError
            if deadline is not None and time.perf_counter() > deadline:
                raise TimeoutError
            self._buffer += received
        if not 0 <= end <= max_bytes:
            raise LineTooLongError(f"The message is longer than {max_bytes:,} bytes, which is the limit.")
        line = self._buffer[:end].decode(errors="replace")
        del self._buffer[: end + 1]
        return line

    def write(self, line: str) -> None:
        self._set_timeout(LINE_TIMEOUT)
        self.socket.sendall(f"{line}\n".encode())

    def is_readable(self) -> bool:
        """Return whether the peer has sent something or has disconnected. This neither reads nor waits."""
        with selectors.DefaultSelector() as selector:
            selector.register(self.socket, selectors.EVENT_READ)
            return bool(selector.select(0))

    def _set_timeout(self, seconds: float | None) -> None:
        if seconds != self.socket.gettimeout():
            self.socket.settimeout(seconds)


def make_tls_context(certificates: Certificates, server_side: bool) -> ssl.SSLContext:
    """Return a context that requires the peer to have a trusted certificate.

    As in sipyco, the host name in the certificate is not checked.
    """
    if not isinstance(certificates, tuple | list) or len(certificates) != 3:
        raise AodlabError("tls takes three files: this end's certificate, its key, and the certificates to trust.")
    certificate, key, trusted = map(as_path, certificates)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server_side else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_cert_chain(certificate, key, password="")
        context.load_verify_locations(trusted)
    except OSError as error:
        raise AodlabError(f"The certificates {certificate}, {key} and {trusted} cannot be used: {error}.") from None
    return context
