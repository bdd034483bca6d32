"""Generates the configuration of each router of a scenario.

A router is given its own trajectory and the list of its possible neighbors. It learns their trajectories from
their packets. The exception is a directed link, where it needs the neighbor's trajectory to point its
antenna.

A one-way contact carries no adjacency, so its sender hears nothing from the far end. That router is given the
neighbor's address, and every bundle agent is given the contact plan, as it would be in such a network.
"""

import math
from collections import defaultdict
from dataclasses import replace
from functools import cached_property

from msgspec.structs import asdict

from spaceospf.dtn.config import PORTS, DtnConfig, ListenConfig, Policy, Protocol
from spaceospf.dtn.contact_plan import static_links
from spaceospf.dtn.wire.eid import NodeId
from spaceospf.model.contact import ContactPlan
from spaceospf.model.ids import Addresses, AreaId, LinkLocal, Prefix, RouterId, SocketAddress
from spaceospf.model.prefix_filter import PrefixFilter
from spaceospf.model.time import Duration, Instant
from spaceospf.node.config import RouterConfig
from spaceospf.node.redistribute_config import ProtocolFilters, RedistributeConfig
from spaceospf.ospf.config import ContactConfig, InterfaceConfig, NeighborConfig, TrajectoryConfig
from spaceospf.routing.cgr.route_table import Links
from spaceospf.scenario.model import COLONY_AREA, Colony, Link, RouterSpec, Scenario
from spaceospf.scenario.plan import contact_plan
from spaceospf.scenario.proximity import Proximity
from spaceospf.scenario.schema import DtnTable

INTERFACE = "space0"
MTU = 1500
COLONY_INTERFACE = "colony0"
COLONY_HELLO_S, COLONY_DEAD_S, COLONY_RETRANSMIT_S = 1, 4, 2

_TO_COLONY = InterfaceConfig(
    name=COLONY_INTERFACE,
    area=AreaId(COLONY_AREA),
    network="broadcast",
    hello_interval=Duration(COLONY_HELLO_S),
    dead_interval=Duration(COLONY_DEAD_S),
    retransmit_interval=Duration(COLONY_RETRANSMIT_S),
)


class Configs:
    """The routers advertise IPv4 addresses if a flow needs them, or if `ipv4` is set."""

    def __init__(self, scenario: Scenario, ipv4: bool = False) -> None:
        self._scenario, self._ipv4 = scenario, ipv4 or scenario.has_ipv4_flows
        self.proximity = Proximity(scenario)
        ipv4_ranges = scenario.ipv4_ranges() if self._ipv4 else {}
        self._ranges = {
            area: tuple(map(Prefix, [*networks, *ipv4_ranges.get(area, ())]))
            for area, networks in scenario.ranges().items()
        }
        self._gateways = {colony.site.number: colony for colony in scenario.colonies}
        self._links: dict[int, list[Link]] = defaultdict(list)
        for link in scenario.links:
            self._links[link.a.number].append(link)
            self._links[link.b.number].append(link)

    @cached_property
    def static_plan(self) -> Links:
        """The static contacts of every bundle agent. There are none unless the scenario has a one-way contact."""
        scenario = self._scenario
        if not (scenario.dtn and any(map(_has_one_way_contact, scenario.links))):
            return {}
        numbers = {name: str(spec.number) for name, spec in scenario.routers.items()}
        linked = {frozenset((link.a.name, link.b.name)) for link in scenario.links}
        contacts = (
            replace(c, source=numbers[c.source], destination=numbers[c.destination])
            for c in (
                *scenario.plan.contacts,
                *contact_plan(replace(scenario, plan=ContactPlan(()))).contacts,
            )
            if frozenset((c.source, c.destination)) in linked
        )
        return static_links(ContactPlan(tuple(contacts)), scenario.start)

    @cached_property
    def _planned_non_transit(self) -> tuple[NodeId, ...]:
        """The non-transit nodes of the static plan. Their SR-LSAs do not reach the sender of a one-way contact."""
        return tuple(map(NodeId, sorted(self._scenario.non_transit))) if self.static_plan else ()

    def for_node(self, spec: RouterSpec, time: float) -> RouterConfig:
        """Return the configuration of a router, rover or sensor that starts at `time`."""
        diffusion = self.proximity.config(spec, time)
        if spec.name in self._scenario.surface_nodes:
            return RouterConfig(name=spec.name, diffusion=diffusion)
        trajectory = spec.trajectory(time)
        links = self._links[spec.number]
        interfaces = tuple(
            InterfaceConfig(
                name=INTERFACE,
                kind="space",
                area=AreaId(area),
                member_from=Instant(start) if start > -math.inf else None,
                member_until=Instant(end) if end < math.inf else None,
                ranges=self._ranges.get(area, ()),
                neighbor=tuple(_neighbor(spec, link, time) for link in links if _is_listed(spec, link, area)),
                **asdict(self._scenario.timers),
            )
            for area, (start, end) in sorted(spec.areas.items())
        )
        return RouterConfig(
            router_id=RouterId(spec.number),
            name=spec.name,
            address=Addresses([spec.address, spec.ipv4_address] if self._ipv4 else [spec.address]),
            trajectory=TrajectoryConfig.of(trajectory) if trajectory else None,
            do_not_advertise=spec.do_not_advertise,
            uncertainty_km=spec.uncertainty_km,
            antennas=spec.antennas if any(link.station for link in links) else None,
            handover=spec.handover,
            transit=spec.transit,
            routing=self._scenario.routing,
            interface=(interfaces if links else ()) + (_TO_COLONY,) * (spec.number in self._gateways),
            redistribute=_redistribute(self._gateways.get(spec.number)),
            dtn=_dtn(spec, self._scenario.dtn, self._planned_non_transit) if self._scenario.dtn else None,
            diffusion=diffusion,
        )


def _redistribute(colony: Colony | None) -> RedistributeConfig:
    """Take a colony's IPv4 routes from the kernel. The filter admits only its own, so none can have come from us."""
    if not (colony and colony.ipv4):
        return RedistributeConfig()
    protocol = {"bird": "bird", "frr": "ospf"}[colony.program]
    return RedistributeConfig(
        connected=PrefixFilter([colony.ipv4_prefix(0)]),
        protocol=ProtocolFilters.parse({protocol: [colony.ipv4_prefix(1)]}),
        hold=Duration(0),
    )


def _dtn(spec: RouterSpec, table: DtnTable, non_transit: tuple[NodeId, ...]) -> DtnConfig:
    """Configure the bundle agent. TCP does not work over a long link, so LTP is enabled together with it."""
    protocols: list[Protocol] = ["tcp", "ltp"] if table.protocol == "tcp" else [table.protocol]
    listen = tuple(
        ListenConfig(protocol=each, address=SocketAddress(f"[::]:{PORTS[each]}")) for each in protocols
    )
    policy = {key: getattr(table, key) for key in Policy.__struct_fields__}
    return DtnConfig(
        node=NodeId(spec.number), listen=listen, discover=False, non_transit=non_transit, **policy
    )


def _has_one_way_contact(link: Link) -> bool:
    """Whether the link is ever up in only one direction."""
    return link.planned is not None and link.planned[0].windows != link.planned[1].windows


def _is_listed(spec: RouterSpec, link: Link, area: int) -> bool:
    """Return whether the far end of `link` is configured as a neighbor in this area.

    A router that joins later from another area is not configured, because it announces itself with an Area
    Membership LSA (AM-LSA). It is configured if its contacts come from a plan.
    """
    other = link.b if link.a.number == spec.number else link.a
    if area not in other.areas or area not in link.areas:
        return False
    is_announced = other.areas[area][0] > min(other.areas.values())[0] and spec.areas[area][0] == -math.inf
    return bool(link.planned) or not is_announced


def _neighbor(spec: RouterSpec, link: Link, time: float) -> NeighborConfig:
    is_a = link.a.number == spec.number
    other = link.b if is_a else link.a
    contacts = tuple(
        ContactConfig(
            start=Instant(start),
            end=Instant(end),
            delay=Duration(delay),
            **quality._asdict(),
            direction="out" if from_a == is_a else "in",
        )
        for schedule, from_a in zip(link.planned or (), (True, False), strict=False)
        for start, end, delay, quality in schedule.segments
    )
    far_trajectory = other.trajectory(time) if link.is_directed or (spec.antennas and link.station) else None
    return NeighborConfig(
        router_id=RouterId(other.number),
        name=other.name,
        directed=link.is_directed,
        link_local=LinkLocal(other.link_local) if link.is_directed or _has_one_way_contact(link) else None,
        trajectory=TrajectoryConfig.of(far_trajectory) if far_trajectory else None,
        polar_cutoff_deg=link.rule.polar_cutoff_deg,
        max_range_km=link.rule.max_range_km,
        solar_exclusion_deg=link.rule.solar_exclusion_deg,
        acquisition=Duration(link.acquisition_s),
        uncertainty_km=other.uncertainty_km,
        **link.qualities[not is_a]._asdict(),
        contact=contacts,
    )
