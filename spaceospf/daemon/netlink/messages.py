"""Route messages, and dumps of routes, devices and addresses, on a plain netlink socket.

pyroute2 needs a millisecond to encode or decode one message, and a handover changes hundreds of routes. So it
encodes only one template for each set of next hops, and each prefix is written into a copy of its template. The
kernel filters each dump, and only the few attributes that we use are decoded.
"""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv6Address, IPv6Interface, IPv6Network
from typing import NamedTuple

from pyroute2 import NetlinkDumpInterrupted
from pyroute2.netlink import NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR
from pyroute2.netlink.rtnl import RTM_GETADDR, RTM_GETLINK, RTM_GETROUTE, rt_type
from pyroute2.netlink.rtnl.rtmsg import rtmsg

Gateways = tuple[tuple[int, str], ...]
"""The ECMP next hops of a route. Each is a device index and a neighbor's address, which is empty if on-link."""

MAIN_TABLE = 254
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_MULTIPATH, RTA_TABLE = 1, 4, 5, 6, 9, 15
HEADER = struct.Struct("=IHHII")
"""The length, type, flags, sequence number and sender's port of a message."""
PREFIX_LENGTH_AT, PROTOCOL_AT, TYPE_AT, ATTRIBUTES_AT = 17, 21, 23, 28
"""Offsets into a route message."""

_RTMSG = struct.Struct("=BB3xB2xI")  # The family, prefix length, protocol and flags.
_IFADDRMSG = struct.Struct("=B3xI")  # The family and device index.
_ATTRIBUTE, _NEXT_HOP, _NUMBER = struct.Struct("=HH"), struct.Struct("=H2xI"), struct.Struct("=I")
_RTM_GETMULTICAST, _IFA_MULTICAST, _RTM_F_FIB_MATCH = 58, 7, 0x2000
_IFINFOMSG = struct.Struct("=4xII4x")  # The device index and flags.
_KIND_BITS = 0x3FFF
_DESTINATION = _ATTRIBUTE.pack(20, RTA_DST)
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_IFLA_IFNAME, _IFLA_MTU, _IFLA_MASTER, _IFLA_LINKINFO, _IFLA_INFO_KIND = 3, 4, 10, 18, 1
_SOL_NETLINK, _NETLINK_GET_STRICT_CHK = 270, 12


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


def encode_route(kind: int, flags: int, route: Route) -> bytes:
    address, _, length = route.prefix.partition("/")
    message = bytearray(_template(*route[1:]))
    HEADER.pack_into(message, 0, len(message), kind, NLM_F_REQUEST | flags, 0, 0)
    message[PREFIX_LENGTH_AT] = int(length)
    message[ATTRIBUTES_AT + 4 : ATTRIBUTES_AT + 20] = socket.inet_pton(socket.AF_INET6, address)
    return bytes(message)


def decode_route(message: bytes) -> Route:
    """The kernel puts the table first and the destination second. Many routes have the same other attributes."""
    at, attributes, destination = ATTRIBUTES_AT + 8, message[ATTRIBUTES_AT:], None
    if message.startswith(_DESTINATION, at):
        attributes, destination = message[ATTRIBUTES_AT:at] + message[at + 20 :], message[at + 4 : at + 20]
    other_destination, table, metric, gateways = _route_attributes(attributes)
    prefix = f"{_address(destination or other_destination)}/{message[PREFIX_LENGTH_AT]}"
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
        found.get(RTA_DST, bytes(16)),
        _number(found, RTA_TABLE),
        _number(found, RTA_PRIORITY),
        tuple(gateways) or ((_number(found, RTA_OIF), _gateway(found)),),
    )


def dump_routes(table: int, protocol: int) -> list[Route]:
    """Return the routes of one protocol in one table. Raises `NetlinkDumpInterrupted`."""
    request = _RTMSG.pack(socket.AF_INET6, 0, protocol, 0) + _attribute(RTA_TABLE, _NUMBER.pack(table))
    replies = _ask(RTM_GETROUTE, NLM_F_DUMP, request)
    routes = (decode_route(reply) for reply in replies if reply[PROTOCOL_AT] == protocol)
    return [route for route in routes if route.table == table]


def route_on_device(network: IPv6Network, index: int) -> Route | None:
    """Return the route by which the kernel would reach a network's last address through one device."""
    request = _RTMSG.pack(socket.AF_INET6, 128, 0, _RTM_F_FIB_MATCH)
    request += _attribute(RTA_DST, network[-1].packed) + _attribute(RTA_OIF, _NUMBER.pack(index))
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


def dump_addresses() -> Iterator[tuple[int, IPv6Interface, int]]:
    """Yield the device index, the address and the flags of each IPv6 address."""
    for reply in _ask(RTM_GETADDR, NLM_F_DUMP, _IFADDRMSG.pack(socket.AF_INET6, 0)):
        family, length, flags, index = struct.unpack_from("=BBBxI", reply, HEADER.size)
        if family == socket.AF_INET6:  # A kernel without IPv6 answers with the other families.
            found = _attributes(reply, HEADER.size + _IFADDRMSG.size)
            yield index, IPv6Interface((found.get(_IFA_LOCAL) or found[_IFA_ADDRESS], length)), flags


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
                    raise NetlinkDumpInterrupted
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
def _template(table: int, protocol: int, metric: int, gateways: Gateways) -> bytes:
    message = rtmsg()
    message.update(family=socket.AF_INET6, proto=protocol, type=rt_type["unicast"])
    message["attrs"] = [("RTA_DST", "::"), ("RTA_TABLE", table), ("RTA_PRIORITY", metric)]
    if len(gateways) == 1:
        ((index, via),) = gateways
        message["attrs"] += [("RTA_OIF", index), *([("RTA_GATEWAY", via)] if via else [])]
    elif gateways:
        hops = [{"oif": index, "attrs": [("RTA_GATEWAY", via)]} for index, via in gateways]
        message["attrs"].append(("RTA_MULTIPATH", hops))
    message.encode()
    return bytes(message.data)


def _attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value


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
    return _address(attributes[RTA_GATEWAY]) if RTA_GATEWAY in attributes else ""


def _address(packed: bytes) -> str:
    """Format an address as `ipaddress` does. The C library is faster, but differs for embedded IPv4 addresses."""
    text = socket.inet_ntop(socket.AF_INET6, packed)
    return str(IPv6Address(packed)) if "." in text else text
