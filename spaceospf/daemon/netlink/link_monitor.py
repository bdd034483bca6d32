"""Monitors the host's network devices and their addresses."""

import asyncio
import socket
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface

from spaceospf.daemon.netlink import messages
from spaceospf.daemon.netlink.constants import (
    IFA_F_DADFAILED,
    IFA_F_DEPRECATED,
    IFA_F_TENTATIVE,
    IFF_LOWER_UP,
    IFF_UP,
    RTM_NEWLINK,
    RTMGRP_IPV4_IFADDR,
    RTMGRP_IPV6_IFADDR,
    RTMGRP_LINK,
)
from spaceospf.daemon.netlink.messages import DumpInterrupted

_UNUSABLE = IFA_F_TENTATIVE | IFA_F_DADFAILED
_BATCH = 256
_RETRY_S = 0.2
_REROUTE_S = 0.05


@dataclass(frozen=True, slots=True)
class Device:
    """The state of one network device.

    `down_reason` is None if the device can carry packets. `link_local` holds the usable link-local addresses,
    and `source` is the one from which OSPF over protocol 89 should start to send. `groups` are the multicast
    groups that the device has joined. `master` names the bridge or bond that takes the packets that it receives.
    """

    index: int
    mtu: int
    down_reason: str | None
    link_local: tuple[str, ...]
    source: str | None
    no_source_reason: str
    addresses: tuple[IPv6Interface, ...]
    ipv4_addresses: tuple[IPv4Interface, ...]
    groups: frozenset[str]
    master: str | None

    @property
    def all_addresses(self) -> tuple[IPv4Interface | IPv6Interface, ...]:
        return (*self.addresses, *self.ipv4_addresses)


async def watch_devices(on_down: Callable[[int, str], None]) -> AsyncGenerator[dict[str, Device], None]:
    """Yield all devices by name, once at the start and again after each change.

    Reading every device again is simple, and it recovers from lost notifications. It is also slow. So when a
    device fails, `on_down` is called first, with the device's index and the reason.
    """
    listener, loop = _Listener(on_down), asyncio.get_running_loop()
    with messages.open_socket() as sock:
        sock.bind((0, RTMGRP_LINK | RTMGRP_IPV6_IFADDR | RTMGRP_IPV4_IFADDR))
        loop.add_reader(sock, listener.read, sock)
        try:
            while True:
                listener.changed.clear()
                try:
                    devices = _read()
                except (OSError, DumpInterrupted):  # A change can interrupt a dump.
                    await asyncio.sleep(_RETRY_S)
                    continue
                yield devices
                await listener.changed.wait()
        finally:
            loop.remove_reader(sock)


class _Listener:
    """Sets `changed` after each notification. After a failure it first leaves routing some time to react."""

    def __init__(self, on_down: Callable[[int, str], None]) -> None:
        self._on_down, self.changed = on_down, asyncio.Event()
        self._loop, self._quiet_until = asyncio.get_running_loop(), 0.0

    def read(self, sock: socket.socket) -> None:
        for _ in range(_BATCH):
            try:
                message = sock.recv(65536)
            except BlockingIOError:
                return
            except OSError:  # Notifications were lost.
                self.changed.set()
                continue
            is_link = messages.HEADER.unpack_from(message)[1] == RTM_NEWLINK
            index, flags = messages.link_flags(message) if is_link else (0, 0)
            if is_link and (reason := _down_reason(flags)):
                self._quiet_until = self._loop.time() + _REROUTE_S
                self._loop.call_at(self._quiet_until, self.changed.set)
                self._on_down(index, reason)
            elif self._loop.time() >= self._quiet_until:
                self.changed.set()


def _down_reason(flags: int) -> str | None:
    return "it is set down" if not flags & IFF_UP else None if flags & IFF_LOWER_UP else "it has no carrier"


def _read() -> dict[str, Device]:
    links = messages.dump_links()
    flags: dict[int, dict[IPv6Interface, int]] = defaultdict(dict)
    ipv4: dict[int, list[IPv4Interface]] = defaultdict(list)
    for index, address, bits in messages.dump_addresses():
        if isinstance(address, IPv6Interface):
            flags[index][address] = bits
        elif not (address.ip.is_link_local or address.ip.is_loopback):
            ipv4[index].append(address)
    groups: dict[int, set[str]] = defaultdict(set)
    for index, group in messages.dump_multicast_groups():
        groups[index].add(group)
    devices = {}
    for index, link in links.items():
        usable = [a for a, bits in flags[index].items() if not bits & _UNUSABLE]
        link_local = {str(a.ip): bits for a, bits in flags[index].items() if a.is_link_local}
        master = links.get(link.master)
        is_port = master and master.kind in ("bridge", "bond")
        devices[link.name] = Device(
            index=index,
            mtu=link.mtu,
            down_reason=_down_reason(link.flags),
            link_local=tuple(sorted(ip for ip, bits in link_local.items() if not bits & _UNUSABLE)),
            source=_choose_source(link_local),
            no_source_reason=_no_source_reason(link_local),
            addresses=tuple(sorted(a for a in usable if not a.is_link_local and not a.ip.is_loopback)),
            ipv4_addresses=tuple(sorted(ipv4[index])),
            groups=frozenset(groups[index]),
            master=master.name if master and is_port else None,
        )
    return devices


def _choose_source(link_local: dict[str, int]) -> str | None:
    """Choose among link-local addresses, given their flags.

    A deprecated address, such as a virtual router's, is the last resort (RFC 4862 5.5.4). It is not chosen while
    another address is still tentative.
    """
    candidates = [ip for ip, bits in link_local.items() if not bits & IFA_F_DADFAILED]
    preferred = [ip for ip in candidates if not link_local[ip] & IFA_F_DEPRECATED]
    return min((ip for ip in preferred or candidates if not link_local[ip] & IFA_F_TENTATIVE), default=None)


def _no_source_reason(link_local: dict[str, int]) -> str:
    if not link_local:
        return "it has no link-local address"
    if all(bits & IFA_F_DADFAILED for bits in link_local.values()):
        return "another host on the link has its link-local address; give it a different one"
    return "its link-local address is still tentative"
