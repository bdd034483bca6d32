"""Monitors the host's network devices and their IPv6 addresses."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass
from ipaddress import IPv6Interface

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl import RTM_NEWLINK, RTMGRP_IPV6_IFADDR, RTMGRP_LINK
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_DADFAILED, IFA_F_TENTATIVE
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP

_RETRY_S = 0.2
_REROUTE_S = 0.05


@dataclass(frozen=True, slots=True)
class Device:
    """The state of one network device.

    `down_reason` is None if the device can carry packets. `link_local` is empty until the device has a usable
    link-local address, which OSPF over protocol 89 needs.
    """

    index: int
    mtu: int
    down_reason: str | None
    link_local: tuple[str, ...]
    is_tentative: bool
    addresses: tuple[IPv6Interface, ...]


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
    links = [link async for link in await netlink.get_links()]
    addresses = [address async for address in await netlink.get_addr(family=socket.AF_INET6)]
    devices = {}
    for link in links:
        own = [address for address in addresses if address["index"] == link["index"]]
        usable = [
            IPv6Interface(f"{a.get_attr('IFA_LOCAL') or a.get_attr('IFA_ADDRESS')}/{a['prefixlen']}")
            for a in own
            if not a["flags"] & (IFA_F_TENTATIVE | IFA_F_DADFAILED)
        ]
        devices[link.get_attr("IFLA_IFNAME")] = Device(
            index=link["index"],
            mtu=link.get_attr("IFLA_MTU"),
            down_reason=_down_reason(link["flags"]),
            link_local=tuple(sorted(str(address.ip) for address in usable if address.is_link_local)),
            is_tentative=len(usable) < len(own),
            addresses=tuple(sorted(a for a in usable if not a.is_link_local and not a.ip.is_loopback)),
        )
    return devices
