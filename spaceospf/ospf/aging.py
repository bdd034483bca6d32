"""Aging the LSDB (RFC 2328 14; RFC 1793 2.3)."""

import math

from spaceospf.ospf import db_exchange, flooding
from spaceospf.ospf.events import Events, LsdbChanged
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.lsdb import Lsdb

_MAX_LSAS_PER_SECOND = 20_000  # Each pass reads every LSA, so a large LSDB is aged less often.


def age(ospf: InstanceState, database: Lsdb) -> Events:
    """Flush or remove expired LSAs, and fetch refused LSAs again if they now fit."""
    now, is_synchronizing = ospf.timers.now, ospf.is_synchronizing(database)
    for key, entry in list(database.entries.items()):
        if entry.is_flushed:
            neighbors = ospf.neighbors_in_scope(database)
            if not is_synchronizing and not any(each.flooding.is_pending(key) for each in neighbors):
                database.remove(key)
        elif entry.validity_ends <= now:
            # Every router removes it without flooding. Otherwise one wrong clock could flush the whole area.
            database.remove(key)
            yield LsdbChanged(database)
        elif entry.expires <= now:
            yield from flooding.flush(ospf, database, entry)
    due = min(
        (flooding.next_aging_check(ospf, entry) for entry in database.entries.values()), default=math.inf
    )
    database.aging_timer.start(max(due, now + len(database.entries) // _MAX_LSAS_PER_SECOND))

    if senders := database.limits.take_senders_to_retry():
        for neighbor in [each for each in ospf.neighbors_in_scope(database) if each.id in senders]:
            yield from db_exchange.resynchronize(
                neighbor, "the LSDB has capacity again for LSAs that were refused"
            )
