"""The addresses on which a server listens, and the clients that it accepts."""

import errno
import ipaddress
import socket
import ssl
from collections.abc import Iterable
from typing import NamedTuple

from aodlab.base.arguments import integer, short_repr
from aodlab.base.errors import AodlabError
from aodlab.remote import wire

ALL_INTERFACES = "*"
Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class AccessSettings(NamedTuple):
    """Where a server is to listen, and whom it admits."""

    addresses: list[str]
    port: int
    allowed_networks: list[Network] | None
    tls: ssl.SSLContext | None


class UnprotectedAddressError(AodlabError):
    """A server was asked to listen on the network with neither a list of allowed hosts nor TLS.

    The command line uses ``address`` and ``danger`` to give the same advice in terms of its own options.
    """

    def __init__(self, address: str) -> None:
        super().__init__(address)
        self.address = address
        self.danger = f"On {address}, anyone on the network could drive the rf amplifier."

    def __str__(self) -> str:
        return f"{self.danger} Pass allow, the hosts that may connect, or tls, for client certificates."


def _host_names(parameter: str, hosts: str | Iterable[str]) -> list[str]:
    """Return one host or several as a list, and refuse anything else."""
    names = list(hosts) if isinstance(hosts, Iterable) and not isinstance(hosts, str) else [hosts]
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise AodlabError(f"{parameter} must be a host, or a list of hosts, not {short_repr(hosts)}.")
    return names


def _resolve(name: str) -> list[str]:
    """Return the distinct IP addresses of a host."""
    try:
        records = socket.getaddrinfo(name, 0, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError, ValueError) as error:
        raise AodlabError(f"The host {short_repr(name)} cannot be found: {error}.") from None
    return list(dict.fromkeys(str(socket_address[0]) for *_, socket_address in records))


def resolve_addresses(host: str | Iterable[str]) -> list[str]:
    """Return the distinct IP addresses to listen on, given the ``host`` argument of ``serve``."""
    addresses = []
    for name in _host_names("host", host):
        addresses += ["0.0.0.0"] if name == ALL_INTERFACES else _resolve(name)
    return list(dict.fromkeys(addresses))


def resolve_networks(allow: str | Iterable[str]) -> list[Network]:
    """Return the networks that may connect, given the ``allow`` argument of ``serve``.

    Host names are looked up here, and not again when a client connects.
    """
    networks = []
    for name in _host_names("allow", allow):
        try:
            networks.append(ipaddress.ip_network(name.strip()))
        except ValueError as error:
            # The resolver would read a mistyped address, such as 192.168.1, as some other address.
            is_numeric = not name.strip("0123456789./ ")
            if is_numeric or "/" in name or "*" in name:
                raise AodlabError(f"allow takes addresses, networks such as 10.0.0.0/24, and names: {error}.") from None
            networks += map(ipaddress.ip_network, _resolve(name))
    return networks


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def is_in_networks(address: str, networks: list[Network]) -> bool:
    return any(ipaddress.ip_address(address) in network for network in networks)


def checked_settings(
    port: int, host: str | Iterable[str], allow: str | Iterable[str] | None, tls: wire.Certificates | None
) -> AccessSettings:
    """Check the arguments of ``serve``, look up their names and load their certificates. This opens no port."""
    port = integer("port", port, 0, wire.MAX_PORT)
    addresses = resolve_addresses(host)
    exposed_addresses = [address for address in addresses if not is_loopback(address)]
    if exposed_addresses and allow is None and tls is None:
        raise UnprotectedAddressError(exposed_addresses[0])
    allowed_networks = None if allow is None else resolve_networks(allow)
    tls_context = None if tls is None else wire.make_tls_context(tls, server_side=True)
    return AccessSettings(addresses, port, allowed_networks, tls_context)


def _is_ipv6(address: str) -> bool:
    return ":" in address


def listen(addresses: list[str], port: int) -> list[socket.socket]:
    """Open a listening socket on each address, all with the same port.

    IPv6's loopback address is skipped if the computer has none, provided that another address is listening.
    """
    listeners: list[socket.socket] = []
    for address in sorted(addresses, key=_is_ipv6):
        try:
            family = socket.AF_INET6 if _is_ipv6(address) else socket.AF_INET
            listeners.append(socket.create_server((address, port), family=family))
            port = listeners[-1].getsockname()[1]  # If the port was 0, the system has now chosen one.
        except OSError as error:
            if address == "::1" and listeners and error.errno != errno.EADDRINUSE:
                continue
            for listener in listeners:
                listener.close()
            raise AodlabError(f"Cannot listen on {address}, port {port}: {error.strerror or error}.") from None
    return listeners
