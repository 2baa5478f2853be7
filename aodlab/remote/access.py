"""Where a server listens, and whom it lets in."""

import ipaddress
import socket
from collections.abc import Iterable

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError

EVERYWHERE = "*"
Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def _names(what: str, given: str | Iterable[str]) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise AodlabError(f"{what} must be a host, or a list of hosts, not {short_repr(given)}.")
    return names


def _resolved(name: str) -> list[str]:
    try:
        return list(dict.fromkeys(str(found[4][0]) for found in socket.getaddrinfo(name, 0, type=socket.SOCK_STREAM)))
    except (OSError, UnicodeError, ValueError) as error:
        raise AodlabError(f"The host {short_repr(name)} cannot be found: {error}.") from None


def addresses_of(host: str | Iterable[str]) -> list[str]:
    found = [one for name in _names("host", host) for one in (["0.0.0.0"] if name == EVERYWHERE else _resolved(name))]
    return list(dict.fromkeys(found))


def networks_of(allow: str | Iterable[str]) -> list[Network]:
    """Names are looked up once, now."""
    networks = []
    for name in _names("allow", allow):
        try:
            networks.append(ipaddress.ip_network(name.strip()))
        except ValueError as error:
            # The resolver would read a slip such as 192.168.1 as some other address.
            if not name.strip("0123456789./ ") or "/" in name or "*" in name:
                raise AodlabError(f"allow takes addresses, networks such as 10.0.0.0/24, and names: {error}.") from None
            networks += map(ipaddress.ip_network, _resolved(name))
    return networks


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def is_within(address: str, networks: list[Network]) -> bool:
    return any(ipaddress.ip_address(address) in network for network in networks)


def listen(addresses: list[str], port: int) -> list[socket.socket]:
    """All on one port. IPv6's loopback is left out where the computer has none."""
    listeners: list[socket.socket] = []
    for address in sorted(addresses, key=lambda one: ":" in one):
        try:
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            listeners.append(socket.create_server((address, port), family=family))
            port = listeners[-1].getsockname()[1]
        except OSError as error:
            if address == "::1" and listeners:
                continue
            for listener in listeners:
                listener.close()
            raise AodlabError(f"Cannot listen on {address}, port {port}: {error.strerror or error}.") from None
    return listeners
