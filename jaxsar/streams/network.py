"""Addresses and UDP sockets. Nothing here leaves loopback unless it is given another address."""

import contextlib
import ipaddress
import os
import re
import socket
from collections.abc import Iterator

from jaxsar.core.errors import InputError
from jaxsar.streams.wire.packets import MAX_DATAGRAM_BYTES

LOOPBACK, EVERY_INTERFACE = "127.0.0.1", "0.0.0.0"
Address = tuple[str, int]
_MAX_PACKETS_AT_ONCE = 256


def parse_address(text: str, default_port: int | None = None) -> Address:
    """HOST:PORT, HOST or PORT. The host is loopback unless given."""
    match = re.fullmatch(r":?(?P<only>\d{1,9})|(?P<host>[\w.-]*)(?::(?P<port>\d{1,9}))?", text.strip().rstrip("/"))
    port = (match["only"] or match["port"] or default_port) if match else None
    if match is None or port is None or int(port) > 65535:
        raise InputError(f"{text!r} is no address; write HOST:PORT, with a port up to 65535, such as 127.0.0.1:9000")
    return resolve(match["host"] or LOOPBACK), int(port)


def resolve(host: str) -> str:
    try:
        return socket.gethostbyname(host)
    except (OSError, UnicodeError):
        raise InputError(f"the host {host!r} is unknown; give its IPv4 address") from None


def split_protocol(text: str) -> tuple[str, str]:
    protocol, _, address = text.partition("://")
    if (protocol := protocol.lower()) not in ("natnet", "qtm", "rttrpm"):
        raise InputError(f"{text!r} is no stream; write natnet://HOST, qtm://HOST or rttrpm://ADDRESS:PORT")
    return protocol, address


def is_multicast(host: str) -> bool:
    return ipaddress.IPv4Address(host).is_multicast


def is_loopback(host: str) -> bool:
    return ipaddress.IPv4Address(host).is_loopback


def require_group(group: str) -> str:
    if not is_multicast(group := resolve(group)):
        raise InputError(f"{group} is no multicast group; those run from 224.0.0.0 to 239.255.255.255")
    return group


def interface_towards(host: str) -> str:
    """This machine's address on the network that reaches `host`. No packet is sent."""
    if is_loopback(host):
        return LOOPBACK
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            probe.connect((host, 9))
        except OSError as error:
            raise InputError(f"cannot reach {host}: {error.strerror}; check the address and the cable") from None
        return probe.getsockname()[0]


def open_socket(address: Address, interface: str | None = None) -> socket.socket:
    """A socket that never blocks. For a multicast address it joins the group on `interface`."""
    host, port = address
    opened = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        opened.setblocking(False)
        if is_multicast(host):
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            # Windows cannot bind to a group, and elsewhere a socket bound to an interface gets no multicast.
            opened.bind((interface or EVERY_INTERFACE if os.name == "nt" else host, port))
            membership = socket.inet_aton(host) + socket.inet_aton(interface or EVERY_INTERFACE)
            opened.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        else:
            opened.bind(address)
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            opened.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(host))
    except OSError as error:
        opened.close()
        remedy = "use an address of this machine, and a port that no other program has"
        raise InputError(f"cannot listen on {host}:{port}: {error.strerror}; {remedy}") from None
    return opened


def waiting_packets(source: socket.socket) -> Iterator[tuple[bytes, Address]]:
    # Windows reports an earlier send to a closed port as an error here.
    with contextlib.suppress(OSError):
        for _ in range(_MAX_PACKETS_AT_ONCE):
            yield source.recvfrom(MAX_DATAGRAM_BYTES)


def try_to_send(sender: socket.socket, packet: bytes, address: Address) -> str | None:
    """The reason if it fails. A show goes on while a cable is out."""
    try:
        sender.sendto(packet, address)
    except OSError as error:
        return error.strerror or str(error)
    return None
