"""Originating LSAs: MinLSInterval, refresh, and sequence number wrap (RFC 2328 12.1.6, 12.4, 13.4).

`Originator.originate` records the body that an LSA should have, and starts its timer. `issue_if_due` then makes
the LSDB agree with that record.
"""

import math

from spaceospf.ospf import flooding
from spaceospf.ospf.events import Events
from spaceospf.ospf.space import router_lsa
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Area, ColonyArea, SpaceArea
from spaceospf.ospf.state.lsdb import Lsdb, LsdbEntry
from spaceospf.ospf.state.originator import OwnLsa
from spaceospf.ospf.wire.lsa import (
    DO_NOT_AGE,
    GRACE,
    INITIAL_SEQUENCE,
    MAX_SEQUENCE,
    SPACE_TYPES,
    Lsa,
    LsaKey,
)


def advertise_router(ospf: InstanceState, area: Area) -> None:
    """Update the LSAs that describe this router in an area. In a colony area a timer collects the changes first."""
    if isinstance(area, SpaceArea):
        router_lsa.originate(ospf, area)
    elif isinstance(area, ColonyArea):
        area.origination_timer.start_by(ospf.timers.now)


def issue_all_due(ospf: InstanceState) -> Events:
    for database in ospf.databases():
        for key in database.originator.lsas:
            yield from issue_if_due(ospf, database, key)


def issue_if_due(ospf: InstanceState, database: Lsdb, key: LsaKey) -> Events:
    """Issue, refresh or flush one of our LSAs, or start its timer if it is too early."""
    own, held = database.originator.lsas[key], database.entries.get(key)
    now, values = ospf.timers.now, ospf.timers.values
    live = held if held and not held.is_flushed else None
    if ospf.restart.suppresses_origination:
        return
    if own.wanted is None or ospf.is_flushing:
        if live:
            yield from _flush_if_due(ospf, database, own, live)
        return

    is_space_type = key.type in SPACE_TYPES
    due = own.issued_at + (values.space_min_ls_interval_s if database.is_space else values.min_ls_interval_s)
    if key.type == GRACE and own.flushed_at <= now:
        # A Grace-LSA must not be discarded under MinLSArrival, because there is no time to retransmit it.
        due = max(due, own.flushed_at + values.min_ls_arrival_wait_s)
    if live and live.lsa is own.issued and live.lsa.body == own.wanted:
        due = math.inf if is_space_type else live.installed + values.ls_refresh_s
    if now < due:
        own.timer.start(due)
    elif own.sequence == MAX_SEQUENCE and held:
        # Every neighbor must have removed the old instance before the sequence starts again.
        if live:
            yield from flooding.flush(ospf, database, live)
        own.timer.start(now + values.sequence_wrap_check_s)
    else:
        own.sequence = INITIAL_SEQUENCE if own.sequence == MAX_SEQUENCE else own.sequence + 1
        own.issued = Lsa.build(key, own.sequence, own.wanted, DO_NOT_AGE if is_space_type else 0)
        own.issued_at = now
        ospf.log.counters["lsas_originated"] += 1
        yield from flooding.install(ospf, database, LsdbEntry.of(own.issued, now, ospf.cache))
        own.timer.start(math.inf if is_space_type else now + values.ls_refresh_s)


def _flush_if_due(ospf: InstanceState, database: Lsdb, own: OwnLsa, live: LsdbEntry) -> Events:
    """Flush an LSA, but not within MinLSArrival of its last instance, when a standard router would ignore that."""
    now, due = ospf.timers.now, own.issued_at + ospf.timers.values.min_ls_arrival_wait_s
    if now < due and live.lsa.header.type not in SPACE_TYPES and not ospf.is_flushing:
        own.timer.start(due)
        return
    yield from flooding.flush(ospf, database, live)
    own.flushed_at = now
    own.timer.stop()
