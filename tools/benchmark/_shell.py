"""The database of a whole shell as one flat area, and a daemon that floods it and keeps changing it.

python -m tools.benchmark._shell CONFIG PLANES
"""

import asyncio
import random
import sys
import time
from dataclasses import replace
from pathlib import Path

from spaceospf.daemon.daemon import Daemon
from spaceospf.model.schedule import Quality
from spaceospf.model.time import Instant
from spaceospf.node.config import load_config
from spaceospf.node.node import Node
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.visibility import Sightline
from spaceospf.orbit.walker import Walker
from spaceospf.ospf.database import Database, Entry
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, SPACE_ROUTER, Key, Lsa
from spaceospf.ospf.wire.space import Coordinates, SpaceLinkLsa, SpaceRouterLsa

FIRST = 10
"""The ID of the first satellite."""


def bodies(planes: int, start: float) -> dict[Key, bytes]:
    """Two hours of 22 satellites a plane at 550 km and 53 degrees, whose crosslinks set above 50."""
    orbits, grid = Walker("delta", planes, 22, 550, 53, 1).shell("leo", Instant(start))
    ids, end, found = {name: n for n, name in enumerate(orbits, FIRST)}, start + 7200, {}
    for name, n in ids.items():
        about = SpaceRouterLsa(
            end, name, Coordinates.of(orbits[name], start), (PrefixEntry(f"fd00:5::{n}/128"),)
        )
        found[SPACE_ROUTER, 0, n] = about.encode()
    for pairs, rule in ((grid.in_plane_links(), LinkRule()), (grid.cross_plane_links(), LinkRule(50))):
        for a, b in pairs:
            schedule = Sightline(orbits[a], orbits[b], rule).schedule(start - 700, end, Quality(1e7))
            for near, far in ((ids[a], ids[b]), (ids[b], ids[a])):
                found[SPACE_ROUTER, far, near] = SpaceLinkLsa(end, schedule, f"fe80::{near}").encode()
    return found


def install(database: Database, key: Key, body: bytes) -> None:
    held = database.entries.get(key)
    lsa = Lsa.build(key, held.lsa.header.sequence + 1 if held else 1, body, DO_NOT_AGE)
    database.install(Entry.of(lsa, database.router.timers.now))


def withdrawn(body: bytes) -> bytes:
    return replace(SpaceLinkLsa.decode(body), withdrawn=True).encode()


def database_of(node: Node) -> Database:
    return node.ospf.interfaces[0].area.database


async def feed(config: Path, planes: int) -> None:
    """Stands in for the first satellite. Twice a second, for up to ten minutes, some other's link fails."""
    lsas = {key: body for key, body in bodies(planes, time.time()).items() if key != (SPACE_ROUTER, 0, FIRST)}
    daemon, chance = Daemon(load_config(config)), random.Random(0)
    running = asyncio.create_task(daemon.run())
    while not daemon.has_started and not running.done():
        await asyncio.sleep(0.1)
    database = database_of(daemon.node)
    for key, body in lsas.items():
        if key[2] == FIRST:
            database.own.say(*key[:2], body)
        else:
            install(database, key, body)
    links = [key for key in lsas if key[1] and key[2] != FIRST]
    for key in chance.sample(links, min(1200, len(links))):
        daemon.call(lambda key=key: install(database, key, withdrawn(lsas[key])))
        await asyncio.sleep(0.5)


if __name__ == "__main__":
    asyncio.run(feed(Path(sys.argv[1]), int(sys.argv[2])))
