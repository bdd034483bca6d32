"""Configuration files for BIRD and FRR.

They contain only numbers and names that the lab generates. A name from the scenario is never written to them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

from spaceospf.lab.network import HOSTS_INTERFACE, device_name, neighbors_of
from spaceospf.model.ids import dotted
from spaceospf.scenario.configs import COLONY_DEAD_S, COLONY_HELLO_S, COLONY_INTERFACE, COLONY_RETRANSMIT_S
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.schema import RouterProgram

DEFAULT_ROUTE = "0.0.0.0/0"

_DEAD_HELLOS = 3
_MAX_INTERVAL_S = 65535


@dataclass(frozen=True, slots=True)
class Device:
    """An OSPF interface of a stock router. Its intervals are in real seconds."""

    name: str
    is_lan: bool
    hello_s: int
    dead_s: int
    retransmit_s: int


@dataclass(frozen=True, slots=True)
class StockRouter:
    """A BIRD or FRR router, with all its interfaces in area 0.

    It advertises `prefix`, which is on the `passive` device. No Hello is sent on that device. A router with an
    `ipv4_prefix` also runs OSPFv2 on its colony's LAN, and advertises that prefix there. One without a `prefix` runs
    only OSPFv2, beside our daemon on a gateway, and advertises a default route.
    """

    program: RouterProgram
    number: int
    devices: tuple[Device, ...]
    passive: str
    prefix: str | None
    ipv4_prefix: str | None = None


_TO_COLONY = Device(COLONY_INTERFACE, True, COLONY_HELLO_S, COLONY_DEAD_S, COLONY_RETRANSMIT_S)


def stock_routers(scenario: Scenario, in_space: RouterProgram | None) -> Iterator[StockRouter]:
    """Yield the router of each colony and, if `in_space` is set, a replacement for each of our own routers."""
    for colony in scenario.colonies:
        prefixes = colony.hosts_prefix, colony.ipv4_prefix(1) if colony.ipv4 else None
        yield StockRouter(colony.program, colony.router.number, (_TO_COLONY,), HOSTS_INTERFACE, *prefixes)
    if not in_space:
        return
    timers, gateways = scenario.timers, {colony.site.number for colony in scenario.colonies}
    hello_s = int(timers.hello_interval or 1)
    dead_s = int(timers.dead_interval or min(_DEAD_HELLOS * hello_s, _MAX_INTERVAL_S))
    retransmit_s = min(max(2, ceil(timers.retransmit_interval or 0)), _MAX_INTERVAL_S)  # BIRD's minimum is 2.
    neighbors = neighbors_of(scenario)
    for router in scenario.routers.values():
        links = tuple(
            Device(device_name(far), False, hello_s, dead_s, retransmit_s) for far in neighbors[router.number]
        )
        devices = links + ((_TO_COLONY,) if router.number in gateways else ())
        yield StockRouter(in_space, router.number, devices, "lo", f"{router.address}/128")


def ospfv2_gateways(scenario: Scenario, in_space: str | None) -> dict[int, StockRouter]:
    """Return the OSPFv2 daemon on the gateway of each colony with IPv4, by the number of the colony's router."""
    return {
        colony.router.number: StockRouter(
            colony.program, colony.site.number, (_TO_COLONY,), "lo", None, DEFAULT_ROUTE
        )
        for colony in scenario.colonies
        if colony.ipv4 and not in_space
    }


def bird_config(router: StockRouter) -> str:
    interfaces = [
        f'interface "{d.name}" {{ type {"broadcast" if d.is_lan else "ptp"}; '
        f"hello {d.hello_s}; dead {d.dead_s}; wait {d.dead_s}; retransmit {d.retransmit_s}; }};"
        for d in router.devices
    ]
    lines = [f"router id {dotted(router.number)};", "log stderr all;", "protocol device { }"]
    if router.prefix:
        lines += [
            "protocol kernel { ipv6 { export all; }; }",
            "protocol ospf v3 { debug { events }; area 0 {",
            f"stubnet {router.prefix};",
            *interfaces,
            "}; }",
        ]
    if router.ipv4_prefix:
        is_gateway = router.ipv4_prefix == DEFAULT_ROUTE
        lines += [
            "protocol kernel kernel4 { ipv4 { export where source != RTS_STATIC; }; }",
            *([f"protocol static {{ ipv4; route {DEFAULT_ROUTE} unreachable; }}"] if is_gateway else []),
            "protocol ospf v2 ospf4 { debug { events }; ipv4 { export where source = RTS_STATIC; }; area 0 {",
            *([] if is_gateway else [f"stubnet {router.ipv4_prefix};"]),
            *interfaces,
            "}; }",
        ]
    return "\n".join(lines) + "\n"


def ospf6d_config(router: StockRouter) -> str:
    lines = ["router ospf6", f" ospf6 router-id {dotted(router.number)}", " log-adjacency-changes", "exit"]
    return "\n".join([*lines, *_frr_interfaces(router, "ipv6 ospf6", router.passive)]) + "\n"


def ospfd_config(router: StockRouter) -> str:
    is_gateway = router.ipv4_prefix == DEFAULT_ROUTE
    lines = [
        "router ospf",
        f" ospf router-id {dotted(router.number)}",
        " log-adjacency-changes",
        *([" default-information originate always"] if is_gateway else []),
        "exit",
        *_frr_interfaces(router, "ip ospf", None if is_gateway else router.passive),
    ]
    return "\n".join(lines) + "\n"


def _frr_interfaces(router: StockRouter, keyword: str, passive: str | None) -> Iterator[str]:
    sections = ({passive: ["passive"]} if passive else {}) | {
        d.name: [
            f"network {'broadcast' if d.is_lan else 'point-to-point'}",
            "cost 10",
            f"hello-interval {d.hello_s}",
            f"dead-interval {d.dead_s}",
            f"retransmit-interval {d.retransmit_s}",
        ]
        for d in router.devices
    }
    for name, settings in sections.items():
        yield f"interface {name}"
        yield from (f" {keyword} {each}" for each in (*settings, "area 0.0.0.0"))
        yield "exit"
