"""The LSDB of a whole Walker shell as one flat area, and a daemon that floods it and keeps changing it.

python -m tools.benchmark._shell CONFIG PLANES
"""

import asyncio
import random
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

from spaceospf.daemon.daemon import Daemon
from spaceospf.model.schedule import Quality
from spaceospf.node.config import load_config
from spaceospf.node.node import Node
from spaceospf.orbit.visibility import Sightline
from spaceospf.ospf import flooding
from spaceospf.ospf.state.lsdb import Lsdb, LsdbEntry
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, SPACE_ROUTER, Lsa, LsaKey
from spaceospf.ospf.wire.lsa_space import Coordinates, SpaceLinkLsa, SpaceRouterLsa
from spaceospf.scenario.load import load_scenario

FIRST = 10
"""The ID of the first satellite."""


def bodies(planes: int, start: float) -> dict[LsaKey, bytes]:
    """Build two hours of the built-in `starlink-areas` with its ground stations, or of its first few planes."""
    scenario = load_scenario("starlink-areas")
    members = [m for m in scenario.routers.values() if m.number <= 22 * planes or m.number > 22 * 72]
    orbits = {m.number + FIRST - 1: m.trajectories[0][1] for m in members}
    satellites, end, found = [n for n in orbits if n < FIRST + 22 * planes], start + 7200, {}
    for n, orbit in orbits.items():
        about = SpaceRouterLsa(end, f"r{n}", Coordinates.of(orbit, start), (PrefixEntry(f"fd00:5::{n}/128"),))
        found[LsaKey(SPACE_ROUTER, 0, n)] = about.encode()
    along = [(n, n + 1 - 22 * ((n - FIRST) % 22 == 21)) for n in satellites]
    across = [(n, n + 22) for n in satellites[:-22]]
    for a, b in (*along, *across, *product(satellites, orbits.keys() - satellites)):
        schedule = Sightline(orbits[a], orbits[b]).schedule(start - 700, end, Quality(1e7))
        for near, far in ((a, b), (b, a)) if schedule.segments else ():
            found[LsaKey(SPACE_ROUTER, far, near)] = SpaceLinkLsa(end, schedule, f"fe80::{near}").encode()
    return found


def install(node: Node, key: LsaKey, body: bytes) -> None:
    database = database_of(node)
    held = database.entries.get(key)
    lsa = Lsa.build(key, held.lsa.header.sequence + 1 if held else 1, body, DO_NOT_AGE)
    node.ospf.run(flooding.install(node.ospf, database, LsdbEntry.of(lsa, node.now, node.ospf.cache)))


def withdrawn(body: bytes) -> bytes:
    return replace(SpaceLinkLsa.decode(body), withdrawn=True).encode()


def database_of(node: Node) -> Lsdb:
    return node.ospf.interfaces[0].area.database


async def feed(config: Path, planes: int) -> None:
    """Act as the first satellite. Twice a second, for up to ten minutes, a link of another satellite fails."""
    lsas = {key: body for key, body in bodies(planes, time.time()).items() if key != (SPACE_ROUTER, 0, FIRST)}
    daemon, chance = Daemon(load_config(config)), random.Random(0)
    running = asyncio.create_task(daemon.run())
    while not daemon.has_started and not running.done():
        await asyncio.sleep(0.1)
    database = database_of(daemon.node)
    for key, body in lsas.items():
        if key.adv_router == FIRST:
            database.originator.originate(key.type, key.ls_id, body)
        else:
            install(daemon.node, key, body)
    links = [key for key in lsas if key.ls_id and key.adv_router != FIRST]
    for key in chance.sample(links, min(1200, len(links))):
        daemon.call(lambda key=key: install(daemon.node, key, withdrawn(lsas[key])))
        await asyncio.sleep(0.5)


if __name__ == "__main__":
    asyncio.run(feed(Path(sys.argv[1]), int(sys.argv[2])))
