"""A namespace for each router, joined by veths to the channel's, and those of the colonies."""

import contextlib
import socket
from functools import lru_cache
from ipaddress import IPv6Address
from itertools import pairwise
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink.rtnl.ndmsg import states

from spaceospf.lab import linux
from spaceospf.model.errors import Unavailable
from spaceospf.scenario.configs import COLONY_INTERFACE, INTERFACE, MTU
from spaceospf.scenario.model import Colony, RouterSpec, Scenario

FOLDER = Path("/dev/shm")
"""A tmpfs that only the lab sees."""


HOSTS_INTERFACE = "hosts0"


def port_name(member: RouterSpec, far: RouterSpec | None = None) -> str:
    """The channel's end of a router's veth. A stock router has one to each `far` end."""
    return f"p{member.number}-{far.number}" if far else f"port{member.number}"


def device_name(far: RouterSpec) -> str:
    """A stock router's end of that veth."""
    return f"to{far.number}"


def neighbors_of(scenario: Scenario) -> dict[int, list[RouterSpec]]:
    neighbors: dict[int, list[RouterSpec]] = {member.number: [] for member in scenario.members.values()}
    for link in scenario.links:
        neighbors[link.a.number].append(link.b)
        neighbors[link.b.number].append(link.a)
    return neighbors


def hosts_file(scenario: Scenario) -> str:
    """A space would begin a second name and a # a comment, so each becomes a hyphen. No name is given twice."""
    addresses = {"localhost": "::1"}
    plain = {name: "-".join(name.replace("#", " ").split()) for name in scenario.nodes}
    for name, node in sorted(scenario.nodes.items(), key=lambda item: plain[item[0]] != item[0]):
        addresses.setdefault(plain[name] or "localhost", node.address)
    return "127.0.0.1 localhost\n" + "".join(f"{address} {name}\n" for name, address in addresses.items())


def make_private_files(scenario: Scenario) -> None:
    linux.mount("none", "/", "", linux.RECURSIVE | linux.PRIVATE)
    linux.mount("spaceospf", str(FOLDER), "tmpfs")
    # Both are comforts, for `ps` and for `ping NAME`, and some containers refuse them.
    with contextlib.suppress(OSError):
        linux.mount("proc", "/proc", "proc")
    with contextlib.suppress(OSError):
        (FOLDER / "hosts").write_text(hosts_file(scenario), encoding="utf-8")
        linux.mount(str(FOLDER / "hosts"), "/etc/hosts", "", linux.BIND)


def build_network(scenario: Scenario, veth_per_link: bool) -> dict[int, int]:
    """Each node's namespace by its number. The caller's own namespace holds the channel's ports."""
    neighbors = neighbors_of(scenario)
    try:
        _set("default/disable_ipv6", 1)
        namespaces = {node.number: _new_namespace() for node in scenario.nodes.values()}
        with IPRoute(groups=0) as netlink:
            for member in scenario.members.values():
                others, namespace = neighbors[member.number], namespaces[member.number]
                veths = (
                    [(port_name(member, far), device_name(far), [far]) for far in others]
                    if veth_per_link
                    else [(port_name(member), INTERFACE, others)]
                )
                for port, device, _ in veths:
                    peer = {"ifname": device, "net_ns_fd": namespace, "address": member.mac.hex(":")}
                    netlink.link("add", ifname=port, kind="veth", peer=peer, mtu=MTU, state="up")
                with linux.inside(namespace):
                    _configure(member, {device: heard for _, device, heard in veths})
        for colony in scenario.colonies:
            _build_colony(colony, namespaces)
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


def kernel_routes(namespace: int) -> dict[str, str]:
    """The gateway of each prefix that has one; of several, the first."""
    with linux.inside(namespace):
        rows = [line.split() for line in Path("/proc/self/net/ipv6_route").read_text().splitlines()]
    return {
        f"{_address(row[0])}/{int(row[1], 16)}": _address(row[4])
        for row in reversed(rows)
        if row[4].strip("0")
    }


@lru_cache(maxsize=4096)
def _address(digits: str) -> str:
    return str(IPv6Address(int(digits, 16)))


def _set(setting: str, value: int) -> None:
    Path("/proc/sys/net/ipv6/conf", setting).write_text(str(value))


def _new_namespace() -> int:
    with linux.inside(None):
        for setting, value in (
            ("default/disable_ipv6", 0),
            ("default/addr_gen_mode", 1),
            ("default/accept_dad", 0),
            ("all/forwarding", 1),
        ):
            _set(setting, value)
        return linux.own_namespace("net")


def _raise(netlink: IPRoute, device: str, *addresses: str, length: int = 64) -> int:
    """Returns the device's index."""
    index = socket.if_nametoindex(device)
    netlink.link("set", index=index, state="up")
    for address in addresses:
        netlink.addr("add", index=index, address=address, prefixlen=length)
    return index


def _configure(member: RouterSpec, devices: dict[str, list[RouterSpec]]) -> None:
    with IPRoute(groups=0) as netlink:
        _raise(netlink, "lo", member.address, length=128)
        for device, neighbors in devices.items():
            index = _raise(netlink, device, member.link_local)
            # Neighbor discovery would fail before a link rises, and give up before a long one answers.
            for other in neighbors:
                entry = {"dst": other.link_local, "lladdr": other.mac.hex(":"), "state": states["permanent"]}
                netlink.neigh("add", ifindex=index, family=socket.AF_INET6, **entry)


def _build_colony(colony: Colony, namespaces: dict[int, int]) -> None:
    """Its LANs are plain veths, which the channel has no part in."""
    chain = (colony.site.number, colony.router.number, colony.host.number)
    for lan, (device, (near, far)) in enumerate(
        zip((COLONY_INTERFACE, HOSTS_INTERFACE), pairwise(chain), strict=True)
    ):
        for station, number in ((1, near), (2, far)):
            with linux.inside(namespaces[number]), IPRoute(groups=0) as netlink:
                if number == near:
                    peer = {"ifname": device, "net_ns_fd": namespaces[far]}
                    netlink.link("add", ifname=device, kind="veth", peer=peer)
                _raise(netlink, "lo")
                _raise(netlink, device, f"fe80::c:{station}", colony.address(lan, station))
                if number == colony.host.number:
                    netlink.route("add", dst="::/0", gateway=colony.address(lan, 1), family=socket.AF_INET6)
