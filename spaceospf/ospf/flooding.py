"""Reliable flooding (RFC 2328 13). `flooding_topology.py` and `offers.py` make it sparse on space interfaces."""

import math

from spaceospf.model.errors import Malformed
from spaceospf.model.ids import dotted
from spaceospf.ospf import late_copies
from spaceospf.ospf.events import Event, Events, LsaReceived, LsdbChanged, NeighborFsmEvent
from spaceospf.ospf.flooding_queues import (
    ACK_DELAY_S,
    PACING_S,
    Entries,
    acknowledge,
    acknowledge_by_multicast,
    queue,
    send_updates,
)
from spaceospf.ospf.fsm import ADJACENT, InterfaceState, NeighborEvent, NeighborState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, Neighbor
from spaceospf.ospf.state.lsdb import MAX_DO_NOT_AGE_S, Lsdb, LsdbEntry
from spaceospf.ospf.state.sparse_flooding import SparseLink
from spaceospf.ospf.wire.lsa import (
    AREA_SCOPE,
    MAX_AGE,
    MAX_SEQUENCE,
    SCOPE_MASK,
    Lsa,
    LsaKey,
    compare,
)
from spaceospf.ospf.wire.packets import LinkStateUpdate

MIN_LS_ARRIVAL_S = 1.0

_COMPARISON_S = 10.0

_new = tuple.__new__  # This is twice as fast as the constructor of a named tuple.


# Receiving


def receive_update(ospf: InstanceState, neighbor: Neighbor, update: LinkStateUpdate) -> Events:
    """RFC 2328 13, steps 1 to 8."""
    interface, lists, now = neighbor.interface, neighbor.flooding, ospf.timers.now
    others = update.encoded
    if neighbor.link and interface.area.database.limits.has_room(len(others), sum(map(len, others))):
        events, others = _receive_space_lsas(ospf, neighbor, others)
        yield from events
    for encoded in others:
        if neighbor.state not in ADJACENT:
            return
        lsa = Lsa.decode(encoded, 0)
        header = lsa.header
        key, database = header.key, interface.database_for(header.type)
        held = database.entries.get(key) if database else None
        # Most LSAs are duplicates, whose checksum has been verified already.
        is_duplicate = held and held.lsa.body == lsa.body and held.lsa.header[4:] == header[4:]
        if database is None or not (is_duplicate or lsa.checksum_holds):
            ospf.log.drop("malformed_lsa", f"an LSA from {neighbor}: its checksum or scope is wrong")
        elif held is None and header.is_max_age and not ospf.is_synchronizing(database):
            late_copies.remember_flush(ospf, database, header)
            acknowledge(ospf, neighbor, header)
        elif held is None or (order := compare(header, held.header(now))) > 0:
            yield from _accept_newer(ospf, neighbor, database, key, lsa, held)
        elif key in neighbor.exchange.requests:
            reason = "it sent an LSA older than the one that it described"
            yield NeighborFsmEvent(neighbor, NeighborEvent.BAD_LS_REQ, reason)
        elif order == 0:
            lists.unsent.pop(key, None)
            if not lists.unacknowledged.pop(key, None):
                acknowledge(ospf, neighbor, header)
            elif interface.broadcast:
                acknowledge_by_multicast(ospf, neighbor, interface.broadcast, header, is_implied=True)
        elif held.is_flushed and held.lsa.header.sequence == MAX_SEQUENCE:
            pass  # The sequence number is wrapping, and the flush must finish first.
        elif not 0 <= now - database.sent_back.get(key, -math.inf) < MIN_LS_ARRIVAL_S:
            database.sent_back[key] = now
            send_updates(ospf, neighbor, [held])


def _receive_space_lsas(
    ospf: InstanceState, neighbor: Neighbor, encoded_lsas: list[bytes]
) -> tuple[list[Event], list[bytes]]:
    """The same steps for the usual cases: a space LSA of the area that is new, or that is an exact duplicate.

    Returns the events, and the LSAs that need all of the steps.
    """
    database, lists, now = neighbor.interface.area.database, neighbor.flooding, ospf.timers.now
    find_shared, acks, requests = ospf.cache.table(Lsa).get, lists.acks, neighbor.exchange.requests
    latest_end = now + MAX_DO_NOT_AGE_S
    installed: dict[LsaKey, LsdbEntry] = {}
    others, has_changed = [], False
    for encoded in encoded_lsas:
        entry = find_shared(encoded) or LsdbEntry.shared(encoded, ospf.cache)
        if entry is None or not now < entry.validity_ends <= latest_end:
            others.append(encoded)
            continue
        key, header = entry.key, entry.lsa.header
        held = database.entries.get(key)
        if held is entry and key not in requests:
            lists.unsent.pop(key, None)
            if not lists.unacknowledged.pop(key, None):
                acks.append(header)
        elif header.type & SCOPE_MASK == AREA_SCOPE and (
            not held or held.lsa.header.sequence < header.sequence
        ):
            has_changed |= database.store(key, entry)
            installed[key] = entry
            acks.append(header)
        else:
            others.append(encoded)
    if acks:
        lists.ack_timer.start_by(now + ACK_DELAY_S)
    events: list[Event] = [LsdbChanged(database)] if has_changed else []
    if installed:
        database.aging_timer.start_by(database.next_expiry)
        _flood(ospf, database, installed, neighbor)
        queue(ospf, neighbor, late_copies.among(ospf, database, installed))
        events += [_new(LsaReceived, (neighbor, database, entry)) for entry in installed.values()]
    return events, others


def _accept_newer(
    ospf: InstanceState, neighbor: Neighbor, database: Lsdb, key: LsaKey, lsa: Lsa, held: LsdbEntry | None
) -> Events:
    """RFC 2328 13, step 5."""
    now = ospf.timers.now
    # MinLSArrival does not apply in space, where a withdrawal just after a renewal cannot wait for retransmission.
    if (
        held
        and held.received_by_flooding
        and not neighbor.link
        and 0 <= now - held.installed < MIN_LS_ARRIVAL_S
    ):
        return
    entry = _admit(ospf, neighbor, database, key, lsa, held)
    if entry is None or (held is None and entry.validity_ends <= now):
        acknowledge(ospf, neighbor, lsa.header)
        neighbor.exchange.remove_request(key)
        return
    entry.received_by_flooding = key not in neighbor.exchange.requests
    yield from install(ospf, database, entry, neighbor)
    if held is None and not entry.is_flushed:
        queue(ospf, neighbor, late_copies.among(ospf, database, {key: entry}))
    if broadcast := neighbor.interface.broadcast:
        acknowledge_by_multicast(ospf, neighbor, broadcast, lsa.header, is_implied=False)
    else:
        acknowledge(ospf, neighbor, lsa.header)
    yield LsaReceived(neighbor, database, entry)


def _admit(
    ospf: InstanceState, neighbor: Neighbor, database: Lsdb, key: LsaKey, lsa: Lsa, held: LsdbEntry | None
) -> LsdbEntry | None:
    """Decode an LSA, or log that it is malformed or that the LSDB is full."""
    # The limits do not apply to an LSA that we originate, because we must see it to supersede it.
    is_ours = held and key.adv_router == ospf.id and database.originator.originates(key)
    if not is_ours and (
        refusal := database.limits.refuse(lsa.header, held.lsa.header if held else None, neighbor.id)
    ):
        kind, why = refusal
        ospf.log.drop(kind, f"an LSA from {dotted(neighbor.id)} on {neighbor.interface.name}: {why}")
        return None
    try:
        return LsdbEntry.of(lsa, ospf.timers.now, ospf.cache)
    except Malformed as error:
        ospf.log.drop("malformed_lsa", f"an LSA from {neighbor}: {error}")
        return None


# Installing and flooding


def install(ospf: InstanceState, database: Lsdb, entry: LsdbEntry, sender: Neighbor | None = None) -> Events:
    """Store a newer instance in the LSDB, and flood it (RFC 2328 13.2, 13.3)."""
    entry.age_unit_s = ospf.timers.values.ls_age_unit_s
    has_changed = database.store(entry.key, entry)
    database.aging_timer.start_by(
        next_removal_check(ospf, entry) if entry.is_flushed else database.next_expiry
    )
    _flood(ospf, database, {entry.key: entry}, sender)
    if has_changed:
        yield LsdbChanged(database)


def flush(ospf: InstanceState, database: Lsdb, entry: LsdbEntry) -> Events:
    """Flood an instance at MaxAge, so that every router removes it (RFC 2328 14, 14.1)."""
    aged = Lsa(entry.lsa.header.aged(MAX_AGE), entry.lsa.body)
    yield from install(ospf, database, LsdbEntry.of(aged, ospf.timers.now))


def next_removal_check(ospf: InstanceState, entry: LsdbEntry) -> float:
    """When to check whether a flushed LSA can be removed."""
    # On a long link the acknowledgment can take most of an hour, so the checks become less frequent.
    now = ospf.timers.now
    return now + max(ospf.timers.values.max_age_removal_check_s, (now - entry.installed) / 4)


def _flood(ospf: InstanceState, database: Lsdb, entries: Entries, sender: Neighbor | None) -> None:
    """RFC 2328 13.3. Our own LSAs, flushes and withdrawals are also sent outside the flooding topology."""
    everywhere = [
        each for each in entries.values() if sender is None or each.is_withdrawal or each.is_flushed
    ]
    has_withdrawal = bool(everywhere) and any(each.is_withdrawal for each in everywhere)
    for interface in ospf.flooding_scopes[database]:
        broadcast, is_needed = interface.broadcast, False
        for neighbor in interface.not_down.values():
            if neighbor.state not in ADJACENT:
                if neighbor.state is NeighborState.SLEEPING:
                    add_new_lsas(ospf, neighbor, entries)
            elif not (needed := _needed_by(neighbor, entries)) or neighbor is sender:
                pass
            elif broadcast:  # The LSA is multicast, and only retransmissions are sent to one neighbor.
                is_needed, lists = True, neighbor.flooding
                lists.unacknowledged.update({key: (entry, ospf.timers.now) for key, entry in needed.items()})
                lists.retransmit_timer.start_by(ospf.timers.now + neighbor.retransmit_s)
            else:
                sparse = neighbor.flooding.sparse
                if sparse and sparse.withholds_from <= ospf.timers.now and not database.has_link_scope:
                    _withhold(ospf, neighbor, sparse, needed, everywhere)
                else:
                    queue(ospf, neighbor, needed)
                if has_withdrawal:
                    _hurry_withdrawals(ospf, neighbor, needed)
        if broadcast and is_needed and not _is_flooded_by_dr(interface, sender):
            broadcast.unsent.update(entries)
            broadcast.update_timer.start_by(ospf.timers.now + PACING_S)
        elif broadcast:
            for key in entries:
                broadcast.unsent.pop(key, None)  # An older instance that is waiting must not be sent (13.2).


def _needed_by(neighbor: Neighbor, entries: Entries) -> Entries:
    """Forget the older instances (RFC 2328 13, step 5c), and leave out what the neighbor has described (13.3)."""
    lists, exchange = neighbor.flooding, neighbor.exchange
    keys = entries.keys()
    if not (keys.isdisjoint(lists.unsent.keys()) and keys.isdisjoint(lists.unacknowledged.keys())):
        for key in keys:
            lists.unsent.pop(key, None)
            lists.unacknowledged.pop(key, None)
    if not exchange.requests:
        return entries
    return {key: each for key, each in entries.items() if not exchange.satisfy_request(key, each.lsa.header)}


def _withhold(
    ospf: InstanceState, neighbor: Neighbor, sparse: SparseLink, entries: Entries, exceptions: list[LsdbEntry]
) -> None:
    """Note LSAs for a later comparison, on a link that is not in the flooding topology."""
    if exceptions:
        flooded = {each.key: each for each in exceptions if each.key in entries}
        queue(ospf, neighbor, flooded)
        entries = {key: each for key, each in entries.items() if key not in flooded}
    if entries:
        sparse.withheld += entries
        # One comparison serves both ends, so the end with the higher ID waits for the other's.
        wait_s = _COMPARISON_S * ospf.timers.values.interval_unit_s * (1.2 if ospf.id > neighbor.id else 1.0)
        sparse.offer_timer.start_by(ospf.timers.now + wait_s)


def _hurry_withdrawals(ospf: InstanceState, neighbor: Neighbor, entries: Entries) -> None:
    """Send the news of a failure at once, and before the other LSAs that are waiting."""
    lists = neighbor.flooding
    lists.unsent = {key: each for key, each in entries.items() if each.is_withdrawal} | lists.unsent
    lists.update_timer.start_by(ospf.timers.now)


def _is_flooded_by_dr(interface: Interface, sender: Neighbor | None) -> bool:
    """Whether the DR or BDR has flooded the LSA on this network, or the DR will (RFC 2328 13.3, steps 3 and 4)."""
    election = interface.election
    return (
        sender is not None
        and sender.interface is interface
        and (sender.id in election.declaration.elected or election.state is InterfaceState.BACKUP)
    )


# The New LSAs List, which `offers.py` starts and sends


def add_new_lsas(ospf: InstanceState, neighbor: Neighbor, entries: Entries) -> None:
    lists = neighbor.flooding
    if lists.new_lsas is not None:
        lists.new_lsas.update(entries)
        if len(lists.new_lsas) > ospf.routing.lsas_threshold:
            lists.new_lsas = None
