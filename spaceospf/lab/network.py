"""A namespace for each router, joined by a veth to the channel's."""

import contextlib
import socket
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink.rtnl.ndmsg import states

from spaceospf.lab import linux
from spaceospf.model.errors import Unavailable
from spaceospf.scenario.configs import INTERFACE, MTU
from spaceospf.scenario.model import Member, Scenario

FOLDER = Path("/dev/shm")
"""A tmpfs that only the lab sees."""


def port_name(member: Member) -> str:
    return f"port{member.number}"


def make_private_files(scenario: Scenario) -> None:
    linux.mount("none", "/", "", linux.RECURSIVE | linux.PRIVATE)
    linux.mount("spaceospf", str(FOLDER), "tmpfs")
    # Both are comforts, for `ps` and for `ping NAME`, and some containers refuse them.
    with contextlib.suppress(OSError):
        linux.mount("proc", "/proc", "proc")
    with contextlib.suppress(OSError):
        names = (f"{member.address} {'-'.join(name.split())}" for name, member in scenario.members.items())
        (FOLDER / "hosts").write_text("\n".join(["127.0.0.1 localhost", "::1 localhost", *names, ""]))
        linux.mount(str(FOLDER / "hosts"), "/etc/hosts", "", linux.BIND)


def build_network(scenario: Scenario) -> dict[int, int]:
    """Each router's namespace by its number. The caller's own namespace holds the channel's ports."""
    members = scenario.members.values()
    neighbors: dict[int, list[Member]] = {member.number: [] for member in members}
    for link in scenario.links:
        neighbors[link.a.number].append(link.b)
        neighbors[link.b.number].append(link.a)

    try:
        _set("default/disable_ipv6", 1)
        namespaces = {member.number: _new_namespace() for member in members}
        with IPRoute(groups=0) as netlink:
            for member in members:
                peer = {
                    "ifname": INTERFACE,
                    "net_ns_fd": namespaces[member.number],
                    "address": member.mac.hex(":"),
                }
                netlink.link("add", ifname=port_name(member), kind="veth", peer=peer, mtu=MTU, state="up")
        for member in members:
            with linux.inside(namespaces[member.number]):
                _configure(member, neighbors[member.number])
    except (OSError, NetlinkError) as error:
        needs = "network namespaces, veth, IPv6 and a writable /proc/sys"
        raise Unavailable(f"the lab's network cannot be built ({error}); it needs {needs}") from None
    return namespaces


def kernel_next_hop(namespace: int, address: str) -> str | None:
    with linux.inside(namespace), IPRoute(groups=0) as netlink:
        try:
            gateway: str | None = netlink.route("get", dst=address, family=socket.AF_INET6)[0].get_attr(
                "RTA_GATEWAY"
            )
        except NetlinkError:
            return None
    return gateway


def _set(setting: str, value: int) -> None:
    Path("/proc/sys/net/ipv6/conf", setting).write_text(str(value))


def _new_namespace() -> int:
    with linux.inside(None):
        for setting, value in (
            ("default/disable_ipv6", 0),
            ("default/addr_gen_mode", 1),
            ("all/forwarding", 1),
        ):
            _set(setting, value)
        return linux.own_namespace("net")


def _configure(member: Member, neighbors: list[Member]) -> None:
    loopback, index = socket.if_nametoindex("lo"), socket.if_nametoindex(INTERFACE)
    _set(f"{INTERFACE}/accept_dad", 0)
    with IPRoute(groups=0) as netlink:
        for device, address, length in ((loopback, member.address, 128), (index, member.link_local, 64)):
            netlink.link("set", index=device, state="up")
            netlink.addr("add", index=device, address=address, prefixlen=length)
        # Neighbour discovery would fail before a link rises, and give up before a long one answers.
        for other in neighbors:
            entry = {"dst": other.link_local, "lladdr": other.mac.hex(":"), "state": states["permanent"]}
            netlink.neigh("add", ifindex=index, family=socket.AF_INET6, **entry)
