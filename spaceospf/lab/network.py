"""Builds the lab's network: a namespace for each router, veth pairs to the channel, and the colonies' LANs."""

import contextlib
import socket
import sys
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from itertools import pairwise
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink.rtnl.ndmsg import states

from spaceospf.lab import linux
from spaceospf.model.errors import Unavailable
from spaceospf.scenario.configs import COLONY_INTERFACE, INTERFACE, MTU
from spaceospf.scenario.model import Colony, RouterSpec, Scenario

FOLDER = Path("/dev/shm")
"""The directory of the lab's files. It is a tmpfs that only the lab's processes can see."""


HOSTS_INTERFACE = "hosts0"


def port_name(router: RouterSpec, far: RouterSpec | None = None) -> str:
    """Return the name of the channel's end of a router's veth. A stock router has one veth for each `far`
    router.
    """
    return f"p{router.number}-{far.number}" if far else f"port{router.number}"


def device_name(far: RouterSpec) -> str:
    """Return the name of a stock router's end of its veth toward `far`."""
    return f"to{far.number}"


def neighbors_of(scenario: Scenario) -> dict[int, list[RouterSpec]]:
    neighbors: dict[int, list[RouterSpec]] = {router.number: [] for router in scenario.routers.values()}
    for link in scenario.links:
        neighbors[link.a.number].append(link.b)
        neighbors[link.b.number].append(link.a)
    return neighbors


def hosts_file(scenario: Scenario) -> str:
    """Return the lab's /etc/hosts, in which no name occurs twice.

    A space would start a second name and a # would start a comment, so both are replaced by a hyphen.
    """
    addresses = {"localhost": "::1"}
    plain = {name: "-".join(name.replace("#", " ").split()) for name in scenario.nodes}
    for name, node in sorted(scenario.nodes.items(), key=lambda item: plain[item[0]] != item[0]):
        addresses.setdefault(plain[name] or "localhost", node.address)
    return "127.0.0.1 localhost\n" + "".join(f"{address} {name}\n" for name, address in addresses.items())


def make_private_files(scenario: Scenario) -> None:
    linux.mount("none", "/", "", linux.RECURSIVE | linux.PRIVATE)
    linux.mount("spaceospf", str(FOLDER), "tmpfs")
    # These two mounts make `ps` and `ping NAME` work. They are optional, because some containers forbid them.
    with contextlib.suppress(OSError):
        linux.mount("proc", "/proc", "proc")
    with contextlib.suppress(OSError):
        (FOLDER / "hosts").write_text(hosts_file(scenario), encoding="utf-8")
        linux.mount(str(FOLDER / "hosts"), "/etc/hosts", "", linux.BIND)


def build_network(scenario: Scenario, veth_per_link: bool, has_limits: bool) -> dict[int, int]:
    """Build the network, and return the descriptor of each node's namespace, by node number.

    The channel's ends of the veths stay in the current namespace. If the links have limits, the routers cut TCP and
    UDP into frames before they send them, because the channel would treat an offloaded 64 kB as one frame.
    """
    neighbors = neighbors_of(scenario)
    offload = {"gso_max_segs": 1} if has_limits else {}
    try:
        _set_sysctl("default/disable_ipv6", 1)
        namespaces = {node.number: _new_namespace() for node in scenario.nodes.values()}
        with IPRoute(groups=0) as netlink:
            for router in scenario.routers.values():
                others, namespace = neighbors[router.number], namespaces[router.number]
                veths = (
                    [(port_name(router, far), device_name(far), [far]) for far in others]
                    if veth_per_link
                    else [(port_name(router), INTERFACE, others)]
                )
                for port, device, _ in veths:
                    peer = {"ifname": device, "net_ns_fd": namespace, "address": router.mac.hex(":")}
                    netlink.link("add", ifname=port, kind="veth", peer=peer | offload, mtu=MTU, state="up")
                with linux.inside(namespace):
                    _configure(router, {device: peers for _, device, peers in veths})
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
    """Return the gateway of each route in a namespace, by prefix. For an ECMP route it is the first gateway."""
    with linux.inside(namespace):
        rows = [line.split() for line in Path("/proc/self/net/ipv6_route").read_text().splitlines()]
    return {
        f"{_address(row[0])}/{int(row[1], 16)}": _address(row[4])
        for row in reversed(rows)
        if row[4].strip("0")
    }


def ipv4_prefixes(namespace: int) -> set[str]:
    """Return the prefixes of the IPv4 routes in a namespace."""
    with linux.inside(namespace):
        rows = [line.split() for line in Path("/proc/self/net/route").read_text().splitlines()[1:]]
    return {
        f"{IPv4Address(int(row[1], 16).to_bytes(4, sys.byteorder))}/{int(row[7], 16).bit_count()}"
        for row in rows
    }


@lru_cache(maxsize=4096)
def _address(digits: str) -> str:
    return str(IPv6Address(int(digits, 16)))


def _set_sysctl(setting: str, value: int, family: str = "ipv6") -> None:
    Path("/proc/sys/net", family, "conf", setting).write_text(str(value))


def _new_namespace() -> int:
    with linux.inside(None):
        for setting, value in (
            ("default/disable_ipv6", 0),
            ("default/addr_gen_mode", 1),
            ("default/accept_dad", 0),
            ("all/forwarding", 1),
        ):
            _set_sysctl(setting, value)
        # A packet leaves by the device on which it came, so each would cause an ICMP Redirect.
        for setting, value in (("forwarding", 1), ("rp_filter", 0), ("send_redirects", 0)):
            for devices in ("all", "default"):
                _set_sysctl(f"{devices}/{setting}", value, "ipv4")
        return linux.own_namespace("net")


def _set_up(netlink: IPRoute, device: str, *addresses: str, length: int = 64) -> int:
    """Set a device up, add addresses to it, and return its index."""
    index = socket.if_nametoindex(device)
    netlink.link("set", index=index, state="up")
    for address in addresses:
        netlink.addr("add", index=index, address=address, prefixlen=length)
    return index


def _configure(router: RouterSpec, devices: dict[str, list[RouterSpec]]) -> None:
    with IPRoute(groups=0) as netlink:
        _set_up(netlink, "lo", router.address, length=128)
        _set_up(netlink, "lo", router.ipv4_address, length=32)
        for device, neighbors in devices.items():
            index = _set_up(netlink, device, router.link_local)
            # Use static entries. Neighbor discovery would fail while a link is down, and time out on a long link.
            for other in neighbors:
                entry = {"dst": other.link_local, "lladdr": other.mac.hex(":"), "state": states["permanent"]}
                netlink.neigh("add", ifindex=index, family=socket.AF_INET6, **entry)


def _build_colony(colony: Colony, namespaces: dict[int, int]) -> None:
    """Build a colony's two LANs. They are plain veth pairs, which do not pass through the channel."""
    chain = (colony.site.number, colony.router.number, colony.host.number)
    for lan, (device, (near, far)) in enumerate(
        zip((COLONY_INTERFACE, HOSTS_INTERFACE), pairwise(chain), strict=True)
    ):
        for host_part, number in ((1, near), (2, far)):
            with linux.inside(namespaces[number]), IPRoute(groups=0) as netlink:
                if number == near:
                    peer = {"ifname": device, "net_ns_fd": namespaces[far]}
                    netlink.link("add", ifname=device, kind="veth", peer=peer)
                _set_up(netlink, "lo")
                _set_up(netlink, device, f"fe80::c:{host_part}", colony.address(lan, host_part))
                if colony.ipv4:
                    _set_up(netlink, device, colony.ipv4_address(lan, host_part), length=24)
                if number == colony.host.number:
                    netlink.route("add", dst="::/0", gateway=colony.address(lan, 1), family=socket.AF_INET6)
                    if colony.ipv4:
                        netlink.route("add", dst="0.0.0.0/0", gateway=colony.ipv4_address(lan, 1))
