"""Monitors the host's network devices and their IPv6 addresses."""

import asyncio
import contextlib
import socket
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass
from ipaddress import IPv6Interface

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl import RTM_NEWLINK, RTMGRP_IPV6_IFADDR, RTMGRP_LINK
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_DADFAILED, IFA_F_DEPRECATED, IFA_F_TENTATIVE
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP

from spaceospf.daemon.netlink.messages import dump_multicast_groups

_UNUSABLE = IFA_F_TENTATIVE | IFA_F_DADFAILED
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
    groups: frozenset[str]
    master: str | None


async def watch_devices(on_down: Callable[[int, str], None]) -> AsyncGenerator[dict[str, Device], None]:
    """Yield all devices by name, once at the start and again after each change.

    Reading every device again is simple, and it recovers from lost notifications. It is also slow. So when a
    device fails, `on_down` is called first, with the device's index and the reason.
    """
    changed = asyncio.Event()
    async with AsyncIPRoute() as listener:
        await listener.bind(RTMGRP_LINK | RTMGRP_IPV6_IFADDR)
        task = asyncio.create_task(_listen(listener, changed, on_down))
        try:
            while True:
                # A change can interrupt a dump. pyroute2 keeps the rest of that dump, and any error, until
                # the reader is closed, so each retry uses a new reader.
                async with AsyncIPRoute(groups=0) as reader:
                    with contextlib.suppress(OSError, NetlinkError):
                        while True:
                            changed.clear()
                            yield await _read(reader)
                            await changed.wait()
                await asyncio.sleep(_RETRY_S)
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


async def _listen(
    listener: AsyncIPRoute, changed: asyncio.Event, on_down: Callable[[int, str], None]
) -> None:
    while True:
        try:
            async for message in listener.get():
                if message["header"]["type"] == RTM_NEWLINK and (reason := _down_reason(message["flags"])):
                    on_down(message["index"], reason)
                    asyncio.get_running_loop().call_later(_REROUTE_S, changed.set)
                else:
                    changed.set()
        except (OSError, NetlinkError):
            changed.set()
            await asyncio.sleep(_RETRY_S)


def _down_reason(flags: int) -> str | None:
    return "it is set down" if not flags & IFF_UP else None if flags & IFF_LOWER_UP else "it has no carrier"


async def _read(netlink: AsyncIPRoute) -> dict[str, Device]:
    links = {link["index"]: link async for link in await netlink.get_links()}
    flags: dict[int, dict[IPv6Interface, int]] = defaultdict(dict)
    async for entry in await netlink.get_addr(family=socket.AF_INET6):
        ip = entry.get_attr("IFA_LOCAL") or entry.get_attr("IFA_ADDRESS")
        flags[entry["index"]][IPv6Interface(f"{ip}/{entry['prefixlen']}")] = entry["flags"]
    groups: dict[int, set[str]] = defaultdict(set)
    for index, group in dump_multicast_groups():
        groups[index].add(group)
    devices = {}
    for index, link in links.items():
        usable = [a for a, bits in flags[index].items() if not bits & _UNUSABLE]
        link_local = {str(a.ip): bits for a, bits in flags[index].items() if a.is_link_local}
        master = links.get(link.get_attr("IFLA_MASTER"))
        is_port = master and master.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND") in ("bridge", "bond")
        devices[link.get_attr("IFLA_IFNAME")] = Device(
            index=index,
            mtu=link.get_attr("IFLA_MTU"),
            down_reason=_down_reason(link["flags"]),
            link_local=tuple(sorted(ip for ip, bits in link_local.items() if not bits & _UNUSABLE)),
            source=_choose_source(link_local),
            no_source_reason=_no_source_reason(link_local),
            addresses=tuple(sorted(a for a in usable if not a.is_link_local and not a.ip.is_loopback)),
            groups=frozenset(groups[index]),
            master=master.get_attr("IFLA_IFNAME") if master and is_port else None,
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
