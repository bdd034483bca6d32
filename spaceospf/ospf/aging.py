"""Aging the LSDB (RFC 2328 14; RFC 1793 2.3)."""

import math

from spaceospf.ospf import db_exchange, flooding, late_copies
from spaceospf.ospf.events import Events, LsdbChanged
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.lsdb import Lsdb

_MAX_LSAS_PER_SECOND = 20_000  # A pass can read every LSA, so a large LSDB is aged less often.


def age(ospf: InstanceState, database: Lsdb) -> Events:
    """Flush or remove expired LSAs, and fetch refused LSAs again if they now fit."""
    now = ospf.timers.now
    if database.flushed and not ospf.is_synchronizing(database):
        lists = [each.flooding for each in ospf.neighbors_in_scope(database) if each.is_adjacent]
        for key in [key for key in database.flushed if not any(each.is_pending(key) for each in lists)]:
            late_copies.remember_flush(ospf, database, database.flushed[key].lsa.header)
            database.remove(key)
    if database.next_expiry <= now:
        yield from _expire(ospf, database)
    checks = (flooding.next_removal_check(ospf, entry) for entry in database.flushed.values())
    due = min(database.next_expiry, min(checks, default=math.inf))
    database.aging_timer.start(max(due, now + len(database.entries) // _MAX_LSAS_PER_SECOND))

    if senders := database.limits.take_senders_to_retry():
        for neighbor in [each for each in ospf.neighbors_in_scope(database) if each.id in senders]:
            yield from db_exchange.resynchronize(
                neighbor, "the LSDB has capacity again for LSAs that were refused"
            )


def _expire(ospf: InstanceState, database: Lsdb) -> Events:
    now = ospf.timers.now
    for entry in [entry for entry in database.entries.values() if entry.expires <= now]:
        if entry.validity_ends <= now:
            # Every router removes it without flooding. Otherwise one wrong clock could flush the whole area.
            database.remove(entry.key)
            yield LsdbChanged(database)
        else:
            yield from flooding.flush(ospf, database, entry)
    database.next_expiry = min((entry.expires for entry in database.entries.values()), default=math.inf)
