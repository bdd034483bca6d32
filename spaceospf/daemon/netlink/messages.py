"""Route messages, and dumps of routes, devices and addresses, on a plain netlink socket.

A handover changes hundreds of routes. So one template is encoded for each set of next hops, and each prefix is
written into a copy of its template. The kernel filters each dump, and only the few attributes that we use are
decoded. pyroute2 is not used here: it needs a millisecond for each message, and about 8 MB of memory.
"""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_network
from typing import NamedTuple

from spaceospf.daemon.netlink.constants import (
    NLM_F_DUMP,
    NLM_F_DUMP_INTR,
    NLM_F_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
    RTM_DELROUTE,
    RTM_GETADDR,
    RTM_GETLINK,
    RTM_GETROUTE,
    RTN_UNICAST,
)
from spaceospf.model.ids import is_ipv4

Gateways = tuple[tuple[int, str], ...]
"""The ECMP next hops of a route. Each is a device index and a neighbor's address, which is empty if on-link."""

MAIN_TABLE = 254
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_MULTIPATH, RTA_TABLE, RTA_VIA = 1, 4, 5, 6, 9, 15, 18
HEADER = struct.Struct("=IHHII")
"""The length, type, flags, sequence number and sender's port of a message."""
FAMILY_AT, PREFIX_LENGTH_AT, PROTOCOL_AT, SCOPE_AT, TYPE_AT, ATTRIBUTES_AT = 16, 17, 21, 22, 23, 28
"""Offsets into a route message."""

_RTMSG = struct.Struct("=BB3xB2xI")  # The family, prefix length, protocol and flags.
_IFADDRMSG = struct.Struct("=B3xI")  # The family and device index.
_ATTRIBUTE, _NEXT_HOP, _NUMBER = struct.Struct("=HH"), struct.Struct("=H2xI"), struct.Struct("=I")
_RTM_GETMULTICAST, _IFA_MULTICAST, _RTA_PREFSRC, _RTM_F_FIB_MATCH = 58, 7, 7, 0x2000
_IFINFOMSG = struct.Struct("=4xII4x")  # The device index and flags.
_KIND_BITS = 0x3FFF
_ADDRESS_BYTES: dict[int, int] = {socket.AF_INET6: 16, socket.AF_INET: 4}
_DESTINATIONS = {size: _ATTRIBUTE.pack(4 + size, RTA_DST) for size in _ADDRESS_BYTES.values()}
_ANY_SCOPE = 255
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_IFLA_IFNAME, _IFLA_MTU, _IFLA_MASTER, _IFLA_LINKINFO, _IFLA_INFO_KIND = 3, 4, 10, 18, 1
_SOL_NETLINK, _NETLINK_GET_STRICT_CHK = 270, 12


class DumpInterrupted(Exception):
    """What was being dumped has changed, so the dump may be inconsistent and must be repeated."""


class Route(NamedTuple):
    prefix: str
    table: int
    protocol: int
    metric: int
    gateways: Gateways

    @property
    def is_on_link(self) -> bool:
        return not any(address for _, address in self.gateways)


class Link(NamedTuple):
    """`master` is the index of the device that this one is a port of, or 0."""

    name: str
    flags: int
    mtu: int
    master: int
    kind: str


def open_socket() -> socket.socket:
    """Open a socket that never blocks. The kernel has already replied when `send` returns."""
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE)


def encode_route(kind: int, flags: int, route: Route, source: str | None = None) -> bytes:
    """`source` is the address that the host should prefer for the packets that it sends by this route."""
    address, _, length = route.prefix.partition("/")
    family = _family(address)
    message, packed = bytearray(_template(family, source, *route[1:])), socket.inet_pton(family, address)
    HEADER.pack_into(message, 0, len(message), kind, NLM_F_REQUEST | flags, 0, 0)
    message[PREFIX_LENGTH_AT] = int(length)
    if kind == RTM_DELROUTE:
        message[SCOPE_AT] = _ANY_SCOPE
    message[ATTRIBUTES_AT + 4 : ATTRIBUTES_AT + 4 + len(packed)] = packed
    return bytes(message)


def decode_route(message: bytes) -> Route:
    """The kernel puts the table first and the destination second. Many routes have the same other attributes."""
    at, attributes, destination = ATTRIBUTES_AT + 8, message[ATTRIBUTES_AT:], None
    size = _ADDRESS_BYTES[message[FAMILY_AT]]
    if message.startswith(_DESTINATIONS[size], at):
        end = at + 4 + size
        attributes, destination = message[ATTRIBUTES_AT:at] + message[end:], message[at + 4 : end]
    other_destination, table, metric, gateways = _route_attributes(attributes)
    prefix = f"{_address(destination or other_destination or bytes(size))}/{message[PREFIX_LENGTH_AT]}"
    return Route(prefix, table, message[PROTOCOL_AT], metric, gateways)


@lru_cache(maxsize=256)
def _route_attributes(data: bytes) -> tuple[bytes, int, int, Gateways]:
    found = _attributes(data, 0)
    gateways, hops = [], found.get(RTA_MULTIPATH, b"")
    while hops:
        length, index = _NEXT_HOP.unpack_from(hops)
        gateways.append((index, _gateway(_attributes(hops[:length], _NEXT_HOP.size))))
        hops = hops[length:]
    return (
        found.get(RTA_DST, b""),
        _number(found, RTA_TABLE),
        _number(found, RTA_PRIORITY),
        tuple(gateways) or ((_number(found, RTA_OIF), _gateway(found)),),
    )


def dump_routes(table: int, protocol: int) -> list[Route]:
    """Return the IPv6 and IPv4 routes of one protocol in one table. Raises `DumpInterrupted`."""
    routes = map(decode_route, dump_route_messages(table, protocol))
    return [route for route in routes if route.table == table]


def dump_route_messages(table: int, protocol: int) -> Iterator[bytes]:
    """Yield the routes of one protocol, or of all if it is 0. An old kernel includes those of other tables."""
    for family in _ADDRESS_BYTES:
        request = _RTMSG.pack(family, 0, protocol, 0) + _attribute(RTA_TABLE, _NUMBER.pack(table))
        replies = _ask(RTM_GETROUTE, NLM_F_DUMP, request)
        yield from (r for r in replies if protocol in (0, r[PROTOCOL_AT]) and r[FAMILY_AT] == family)


def route_on_device(address: IPv4Address | IPv6Address, index: int) -> Route | None:
    """Return the route by which the kernel would reach an address through one device."""
    request = _RTMSG.pack(_family(str(address)), address.max_prefixlen, 0, _RTM_F_FIB_MATCH)
    request += _attribute(RTA_DST, address.packed) + _attribute(RTA_OIF, _NUMBER.pack(index))
    with contextlib.suppress(OSError):  # The kernel reports the lack of a route as an error.
        return next(map(decode_route, _ask(RTM_GETROUTE, 0, request)), None)
    return None


def link_flags(message: bytes) -> tuple[int, int]:
    """Return the device index and the flags in a link message."""
    index, flags = _IFINFOMSG.unpack_from(message, HEADER.size)
    return index, flags


def dump_links() -> dict[int, Link]:
    """Return the network devices by index."""
    links = {}
    for reply in _ask(RTM_GETLINK, NLM_F_DUMP, bytes(_IFINFOMSG.size)):
        (index, flags), found = link_flags(reply), _attributes(reply, HEADER.size + _IFINFOMSG.size)
        kind = _attributes(found.get(_IFLA_LINKINFO, b""), 0).get(_IFLA_INFO_KIND, b"")
        mtu, master = _number(found, _IFLA_MTU), _number(found, _IFLA_MASTER)
        links[index] = Link(_text(found[_IFLA_IFNAME]), flags, mtu, master, _text(kind))
    return links


def dump_addresses() -> Iterator[tuple[int, IPv4Interface | IPv6Interface, int]]:
    """Yield the device index, the address and the flags of each IPv6 and IPv4 address."""
    for reply in _ask(RTM_GETADDR, NLM_F_DUMP, _IFADDRMSG.pack(socket.AF_UNSPEC, 0)):
        family, length, flags, index = struct.unpack_from("=BBBxI", reply, HEADER.size)
        if family in _ADDRESS_BYTES:
            found = _attributes(reply, HEADER.size + _IFADDRMSG.size)
            address = found.get(_IFA_LOCAL) or found[_IFA_ADDRESS], length
            yield index, IPv4Interface(address) if family == socket.AF_INET else IPv6Interface(address), flags


def dump_networks() -> Iterator[tuple[int, str]]:
    """Yield the device index and the network of each address. For an address with a peer, that is the peer's."""
    for reply in _ask(RTM_GETADDR, NLM_F_DUMP, _IFADDRMSG.pack(socket.AF_UNSPEC, 0)):
        family, length, index = struct.unpack_from("=BB2xI", reply, HEADER.size)
        if family in _ADDRESS_BYTES:
            address = _attributes(reply, HEADER.size + _IFADDRMSG.size)[_IFA_ADDRESS]
            yield index, str(ip_network((_address(address), length), strict=False))


def dump_multicast_groups() -> Iterator[tuple[int, str]]:
    """Yield each device index with each IPv6 multicast group that the device has joined."""
    for reply in _ask(_RTM_GETMULTICAST, NLM_F_DUMP, _IFADDRMSG.pack(socket.AF_INET6, 0)):
        _, index = _IFADDRMSG.unpack_from(reply, HEADER.size)
        yield index, _address(_attributes(reply, HEADER.size + _IFADDRMSG.size)[_IFA_MULTICAST])


def _ask(kind: int, flags: int, request: bytes) -> Iterator[bytes]:
    """Yield the messages of the kernel's reply."""
    with open_socket() as sock:
        with contextlib.suppress(OSError):  # Before Linux 4.20, the kernel ignores the filters of a dump.
            sock.setsockopt(_SOL_NETLINK, _NETLINK_GET_STRICT_CHK, 1)
        sock.send(HEADER.pack(HEADER.size + len(request), kind, NLM_F_REQUEST | flags, 1, 0) + request)
        while True:
            data, at = sock.recv(65536), 0
            while at < len(data):
                length, reply_kind, reply_flags, _, _ = HEADER.unpack_from(data, at)
                if reply_flags & NLM_F_DUMP_INTR:
                    raise DumpInterrupted
                if reply_kind in (NLMSG_DONE, NLMSG_ERROR):
                    error = -struct.unpack_from("=i", data, at + HEADER.size)[0]
                    if error in (0, errno.ENOENT):  # A table does not exist until it has had a route.
                        return
                    raise OSError(error, os.strerror(error))
                yield data[at : at + length]
                at += _aligned(length)
            if not flags & NLM_F_DUMP:
                return


@lru_cache(maxsize=1024)
def _template(
    family: int, source: str | None, table: int, protocol: int, metric: int, gateways: Gateways
) -> bytes:
    attributes = [
        _attribute(RTA_DST, bytes(_ADDRESS_BYTES[family])),
        _attribute(RTA_TABLE, _NUMBER.pack(table)),
        _attribute(RTA_PRIORITY, _NUMBER.pack(metric)),
    ]
    if source:
        attributes.append(_attribute(_RTA_PREFSRC, socket.inet_pton(family, source)))
    if len(gateways) == 1:
        ((index, via),) = gateways
        attributes += _attribute(RTA_OIF, _NUMBER.pack(index)), _next_hop(family, via)
    elif gateways:
        hops = ((index, _next_hop(family, via)) for index, via in gateways)
        multipath = b"".join(_NEXT_HOP.pack(_NEXT_HOP.size + len(hop), index) + hop for index, hop in hops)
        attributes.append(_attribute(RTA_MULTIPATH, multipath))
    message = bytearray(bytes(HEADER.size) + _RTMSG.pack(family, 0, protocol, 0) + b"".join(attributes))
    message[TYPE_AT] = RTN_UNICAST
    return bytes(message)


def _next_hop(family: int, address: str) -> bytes:
    """An IPv4 route names an IPv6 next hop together with its family."""
    if not address:
        return b""
    packed = socket.inet_pton(_family(address), address)
    if _family(address) == family:
        return _attribute(RTA_GATEWAY, packed)
    return _attribute(RTA_VIA, struct.pack("=H", _family(address)) + packed)


def _family(address: str) -> int:
    return socket.AF_INET if is_ipv4(address) else socket.AF_INET6


def _attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value.ljust(_aligned(len(value)), b"\0")


def _attributes(data: bytes, at: int) -> dict[int, bytes]:
    found = {}
    while at < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & _KIND_BITS] = data[at + _ATTRIBUTE.size : at + length]
        at += _aligned(length)
    return found


def _aligned(length: int) -> int:
    return (length + 3) & ~3


def _number(attributes: dict[int, bytes], kind: int) -> int:
    return int(_NUMBER.unpack(attributes[kind])[0]) if kind in attributes else 0


def _text(value: bytes) -> str:
    return os.fsdecode(value.partition(b"\0")[0])


def _gateway(attributes: dict[int, bytes]) -> str:
    packed = attributes.get(RTA_GATEWAY) or attributes.get(RTA_VIA, b"")[2:]
    return _address(packed) if packed else ""


def _address(packed: bytes) -> str:
    """Format an address as `ipaddress` does. The C library is faster, but differs for embedded IPv4 addresses."""
    if len(packed) == 4:
        return socket.inet_ntoa(packed)
    text = socket.inet_ntop(socket.AF_INET6, packed)
    return str(IPv6Address(packed)) if "." in text else text
