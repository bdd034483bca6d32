"""Network devices that come, go and get their addresses."""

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
    """`trouble` says why it cannot carry packets; `link_local` is empty until it can carry protocol 89."""

    index: int
    mtu: int
    trouble: str | None
    link_local: tuple[str, ...]
    is_tentative: bool
    addresses: tuple[IPv6Interface, ...]


async def watch_devices(fallen: Callable[[int, str], None]) -> AsyncGenerator[dict[str, Device], None]:
    """All the devices, now and after each change. Reading all again is simple, and survives an overflow.

    It is also slow, so `fallen` is first told the index of a device that cannot carry packets, and why.
    """
    changed = asyncio.Event()
    async with AsyncIPRoute() as listener:
        await listener.bind(RTMGRP_LINK | RTMGRP_IPV6_IFADDR)
        task = asyncio.create_task(_listen(listener, changed, fallen))
        try:
            while True:
                # A change may interrupt a dump. pyroute2 keeps the rest of it, and any error, until it is closed.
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


async def _listen(listener: AsyncIPRoute, changed: asyncio.Event, fallen: Callable[[int, str], None]) -> None:
    while True:
        try:
            async for message in listener.get():
                if message["header"]["type"] == RTM_NEWLINK and (trouble := _trouble(message["flags"])):
                    fallen(message["index"], trouble)
                    asyncio.get_running_loop().call_later(_REROUTE_S, changed.set)
                else:
                    changed.set()
        except (OSError, NetlinkError):
            changed.set()
            await asyncio.sleep(_RETRY_S)


def _trouble(flags: int) -> str | None:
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
            trouble=_trouble(link["flags"]),
            link_local=tuple(sorted(str(address.ip) for address in usable if address.is_link_local)),
            is_tentative=len(usable) < len(own),
            addresses=tuple(sorted(a for a in usable if not a.is_link_local and not a.ip.is_loopback)),
        )
    return devices
