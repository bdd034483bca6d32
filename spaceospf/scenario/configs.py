"""A configuration for each router of a scenario.

A router is told its own trajectory and who its neighbours may be. It learns their trajectories from them.
"""

from collections import defaultdict

from msgspec.structs import asdict

from spaceospf.model.ids import Address, RouterId
from spaceospf.model.time import Duration, Instant
from spaceospf.node.config import RouterConfig
from spaceospf.ospf.config import ContactConfig, InterfaceConfig, NeighborConfig, TrajectoryConfig
from spaceospf.scenario.model import Link, Member, Scenario

INTERFACE = "space0"
MTU = 1500


class Configs:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._links: dict[int, list[Link]] = defaultdict(list)
        for link in scenario.links:
            self._links[link.a.number].append(link)
            self._links[link.b.number].append(link)

    def for_member(self, member: Member, time: float) -> RouterConfig:
        """What the router starts with, if it starts at `time`."""
        trajectory = member.trajectory(time)
        neighbors = tuple(_neighbor(member, link) for link in self._links[member.number])
        interface = InterfaceConfig(
            name=INTERFACE, kind="space", neighbor=neighbors, **asdict(self._scenario.timers)
        )
        return RouterConfig(
            router_id=RouterId(member.number),
            name=member.name,
            address=Address(member.address),
            trajectory=TrajectoryConfig.of(trajectory) if trajectory else None,
            routing=self._scenario.routing,
            interface=(interface,) if neighbors else (),
        )


def _neighbor(member: Member, link: Link) -> NeighborConfig:
    is_a = link.a.number == member.number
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
    return NeighborConfig(
        router_id=RouterId(other.number),
        name=other.name,
        polar_cutoff_deg=link.rule.polar_cutoff_deg,
        max_range_km=link.rule.max_range_km,
        solar_exclusion_deg=link.rule.solar_exclusion_deg,
        **link.qualities[not is_a]._asdict(),
        contact=contacts,
    )
