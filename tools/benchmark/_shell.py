"""The LSDB of a large scenario, and a daemon that floods it to a real router and keeps changing it.

python -m tools.benchmark._shell CONFIG SCENARIO FAILURE_INTERVAL_S
"""

import asyncio
import math
import random
import sys
import time
from collections import defaultdict
from pathlib import Path

from spaceospf.daemon.daemon import Daemon
from spaceospf.model.schedule import Quality, Schedule
from spaceospf.model.time import LAST_INSTANT
from spaceospf.node.config import load_config
from spaceospf.node.node import Node
from spaceospf.ospf import flooding
from spaceospf.ospf.state.lsdb import Lsdb, LsdbEntry
from spaceospf.ospf.wire.causes_tlv import Causes, LinkTerms, NeighborGroup, runs_of
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, SPACE_ROUTER, Lsa, LsaKey
from spaceospf.ospf.wire.lsa_space import Coordinates, SpaceLinkLsa, SpaceRouterLsa
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.model import Scenario

OFFSET = 10
"""What is added to a scenario's router numbers. The lower IDs are left for real daemons."""

_QUALITY = Quality(1e7)
_VALIDITY_S = 4 * 3600
_MAX_FAILURES = 1200


def bodies(scenario: Scenario, start: float) -> dict[LsaKey, bytes]:
    """Return the SR-LSA that each router of the scenario would originate, if it had started a minute before."""
    listed: dict[int, dict[LinkTerms, list[int]]] = defaultdict(lambda: defaultdict(list))
    for link in scenario.links:
        terms = LinkTerms(link.rule.polar_cutoff_deg or math.inf, link.rule.max_range_km or math.inf)
        listed[link.a.number][terms].append(link.b.number + OFFSET)
        listed[link.b.number][terms].append(link.a.number + OFFSET)
    found = {}
    for spec in scenario.routers.values():
        groups = tuple(
            NeighborGroup(start - 60, LAST_INSTANT, spec.link_local, terms, _QUALITY, runs_of(neighbors))
            for terms, neighbors in listed[spec.number].items()
        )
        found[LsaKey(SPACE_ROUTER, 0, spec.number + OFFSET)] = SpaceRouterLsa(
            start + _VALIDITY_S,
            spec.name,
            Coordinates.of(spec.trajectories[0][1], start),
            (PrefixEntry(f"fd00:5::{spec.number:x}/128"),),
            uncertainty_km=0.0,
            transit=spec.transit,
            honors_transit=True,
            causes=Causes(scenario.routing.large_area, groups=groups),
        ).encode()
    return found


def failures(scenario: Scenario, start: float, count: int) -> dict[LsaKey, bytes]:
    """Return the LSAs that withdraw random crosslinks."""
    crosslinks = [link for link in scenario.links if link.a.transit and link.b.transit]
    return {
        LsaKey(SPACE_ROUTER, link.b.number + OFFSET, link.a.number + OFFSET): SpaceLinkLsa(
            start + _VALIDITY_S, withdrawn=True
        ).encode()
        for link in random.Random(0).sample(crosslinks, min(count, len(crosslinks) // 4))
    }


def permanent_link(start: float) -> bytes:
    until = start + _VALIDITY_S
    return SpaceLinkLsa(until, Schedule.of([(start - 60, until, 0.002, _QUALITY)]), "fe80::2").encode()


def install(node: Node, key: LsaKey, body: bytes) -> None:
    database = _database_of(node)
    held = database.entries.get(key)
    lsa = Lsa.build(key, held.lsa.header.sequence + 1 if held else 1, body, DO_NOT_AGE)
    node.ospf.run(flooding.install(node.ospf, database, LsdbEntry.of(lsa, node.now, node.ospf.cache)))


def _database_of(node: Node) -> Lsdb:
    return node.ospf.interfaces[0].area.database


def _attach(node: Node, scenario: Scenario) -> None:
    """Advertise a permanent link between this router and one satellite of each shell."""
    shells: dict[str, list[int]] = defaultdict(list)
    for spec in scenario.routers.values():
        if spec.transit:
            shells[spec.name.partition("-")[0]].append(spec.number + OFFSET)
    us, body = node.ospf.id, permanent_link(node.now)
    for satellite in map(random.Random(us).choice, shells.values()):
        _database_of(node).originator.originate(SPACE_ROUTER, satellite, body)
        install(node, LsaKey(SPACE_ROUTER, us, satellite), body)


async def feed(config: Path, scenario: Scenario, failure_interval_s: float) -> None:
    """Attach to the shells. Given an interval, also flood their LSAs, and withdraw a crosslink that often."""
    lsas = bodies(scenario, time.time()) if failure_interval_s else {}
    daemon = Daemon(load_config(config))
    running = asyncio.create_task(daemon.run())
    while not daemon.has_started and not running.done():
        await asyncio.sleep(0.1)
    for key, body in lsas.items():
        install(daemon.node, key, body)
    daemon.call(lambda: _attach(daemon.node, scenario))
    for key, body in failures(scenario, time.time(), _MAX_FAILURES).items() if lsas else ():
        await asyncio.sleep(failure_interval_s)
        daemon.call(lambda key=key, body=body: install(daemon.node, key, body))
    await asyncio.wait([running], timeout=600)


if __name__ == "__main__":
    asyncio.run(feed(Path(sys.argv[1]), load_scenario(sys.argv[2]), float(sys.argv[3])))
