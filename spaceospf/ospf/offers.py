"""Offering a neighbor the LSAs that were not flooded to it, so that it gets only those that it lacks.

They are the LSAs on the New LSAs List of a Sleeping neighbor (Space OSPF II.C, II.H), and those that were withheld
from a link outside the flooding topology. Each stays on a list until the neighbor has shown that it does not need
it, or until it is on the retransmission list. The LSDBs therefore converge whatever the flooding topology is.
docs/protocol/flooding.md gives the rules.
"""

import math

from spaceospf.ospf import digests, flooding, flooding_queues, transmit
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Neighbor
from spaceospf.ospf.state.sparse_flooding import SparseLink, Unanswered
from spaceospf.ospf.wire.lsa import HEADER, Header, LsaKey, compare
from spaceospf.ospf.wire.sparse_flooding import OFFER, FloodingReply, FloodingStatus, LinkStateOffer

_MAX_DELAY_S = 0.1
_FEW_LSAS = 4
_MAX_UNANSWERED = 8

# These two are in nominal seconds.
_IN_FLIGHT_S = 1.0
_TEMPORARY_FLOODING_S = 60.0


def sparse_link(neighbor: Neighbor) -> SparseLink | None:
    """The state of a link on which LSAs may be withheld. On a long link the extra round trips cost too much."""
    sparse, link = neighbor.flooding.sparse, neighbor.link
    return sparse if sparse and sparse.is_supported and link and link.delay_s <= _MAX_DELAY_S else None


# The New LSAs List


def start_new_lsas_list(ospf: InstanceState, neighbor: Neighbor) -> None:
    """Begin the list with every unacknowledged LSA, because it may have been lost when the link went down."""
    lists = neighbor.flooding
    pending = {key: entry for key, (entry, _) in lists.unacknowledged.items()} | lists.unsent
    if lists.sparse:
        pending |= _held(neighbor, lists.sparse.take_unconfirmed())
    lists.reset()
    flooding.add_new_lsas(ospf, neighbor, pending)


def send_new_lsas_list(ospf: InstanceState, neighbor: Neighbor) -> None:
    missed, neighbor.flooding.new_lsas = neighbor.flooding.new_lsas or {}, {}
    if sparse := sparse_link(neighbor):
        sparse.withheld = [key for key, entry in missed.items() if not entry.is_flushed]
        sparse.offer_timer.start_by(ospf.timers.now)
        missed = {key: entry for key, entry in missed.items() if entry.is_flushed}
    flooding_queues.queue(ospf, neighbor, missed)


# Offering


def send_offers(ospf: InstanceState, neighbor: Neighbor) -> None:
    """Offer the headers for which the digests have differed, and our digest for the LSAs withheld since then."""
    sparse = neighbor.flooding.sparse
    if sparse is None or not neighbor.is_adjacent:
        return
    if len(sparse.unanswered) >= _MAX_UNANSWERED:
        sparse.withheld = list(dict.fromkeys(sparse.withheld))
        sparse.offer_timer.start_by(ospf.timers.now + neighbor.retransmit_s)
        return
    withheld, sparse.withheld = sparse.withheld, []
    if len(withheld) <= _FEW_LSAS and sparse.withholds_from > ospf.timers.now:
        sparse.unmatched += withheld  # The headers cost less than another round trip.
    elif withheld:
        _offer(ospf, neighbor, sparse, withheld, ())
    _offer_headers(ospf, neighbor, sparse)


def _offer_headers(ospf: InstanceState, neighbor: Neighbor, sparse: SparseLink) -> None:
    count = (neighbor.interface.max_body_bytes - OFFER.size) // HEADER.size
    while sparse.unmatched and len(sparse.unanswered) < _MAX_UNANSWERED:
        entries = _held(neighbor, sparse.unmatched[:count])
        del sparse.unmatched[:count]
        if headers := tuple([entry.header(ospf.timers.now) for entry in entries.values()]):
            _offer(ospf, neighbor, sparse, list(entries), headers)


def _offer(
    ospf: InstanceState,
    neighbor: Neighbor,
    sparse: SparseLink,
    keys: list[LsaKey],
    headers: tuple[Header, ...],
) -> None:
    offer = LinkStateOffer(sparse.next_sequence(), digests.total(neighbor.interface), headers)
    send_reliably(ospf, neighbor, sparse, offer, keys)


def _held(neighbor: Neighbor, keys: list[LsaKey]) -> flooding_queues.Entries:
    return {entry.key: entry for entry in map(neighbor.interface.entry, keys) if entry}


def receive_offer(ospf: InstanceState, neighbor: Neighbor, offer: LinkStateOffer) -> None:
    interface, now = neighbor.interface, ospf.timers.now
    is_equal = offer.digest == digests.total(interface)
    if is_equal and (sparse := neighbor.flooding.sparse):
        sparse.withheld, sparse.unmatched = [], []
        sparse.offer_timer.stop()
    wanted, newer = [], {}
    for position, header in enumerate(offer.headers):
        held = interface.entry(header.key)
        if held is None or (order := compare(header, held.header(now))) > 0:
            wanted.append(position)
        elif order < 0 and not neighbor.flooding.is_pending(header.key):
            newer[header.key] = held
    # As in RFC 2328 13, step 8. The LSA may have been flushed and originated again while we were away, and its
    # originator must then learn of our higher sequence number.
    flooding_queues.queue(ospf, neighbor, newer)
    transmit.send(ospf, neighbor, FloodingReply(offer.sequence, is_equal, tuple(wanted)))


def receive_reply(ospf: InstanceState, neighbor: Neighbor, reply: FloodingReply) -> None:
    sparse, now, unit_s = neighbor.flooding.sparse, ospf.timers.now, ospf.timers.values.interval_unit_s
    if sparse is None or (answered := sparse.unanswered.pop(reply.sequence, None)) is None:
        return
    offer, keys, _ = answered
    is_withholding = sparse.withholds_from <= now
    if isinstance(offer, LinkStateOffer) and offer.headers:
        wanted = _held(neighbor, [keys[position] for position in reply.wanted if position < len(keys)])
        lists = neighbor.flooding
        flooding_queues.queue(
            ospf, neighbor, {key: each for key, each in wanted.items() if not lists.is_pending(key)}
        )
        if wanted and is_withholding:
            # The flooding topology has not carried these LSAs, so it is broken somewhere.
            ospf.log.counters["temporary_floodings"] += 1
            sparse.withholds_from = now + _TEMPORARY_FLOODING_S * unit_s
            sparse.offer_timer.start_by(now)
    elif keys and not reply.is_equal:
        sparse.unmatched += keys
        if is_withholding:  # LSAs that are only on their way must not cause temporary flooding.
            sparse.offer_timer.start_by(now + _IN_FLIGHT_S * unit_s)
            return
    _offer_headers(ospf, neighbor, sparse)


# Retransmission


def send_reliably(
    ospf: InstanceState,
    neighbor: Neighbor,
    sparse: SparseLink,
    packet: FloodingStatus | LinkStateOffer,
    keys: list[LsaKey],
) -> None:
    sparse.unanswered[packet.sequence] = Unanswered(packet, keys, ospf.timers.now)
    sparse.reply_timer.start_by(ospf.timers.now + neighbor.retransmit_s)
    transmit.send(ospf, neighbor, packet)


def retransmit(ospf: InstanceState, neighbor: Neighbor) -> None:
    sparse, now = neighbor.flooding.sparse, ospf.timers.now
    if sparse is None:
        return
    for packet, keys, sent in list(sparse.unanswered.values()):
        if not sent <= now < sent + neighbor.retransmit_s:
            neighbor.hello.note_missed_ack(neighbor)
            send_reliably(ospf, neighbor, sparse, packet, keys)
    oldest = min((each.sent for each in sparse.unanswered.values()), default=math.inf)
    sparse.reply_timer.start(oldest + neighbor.retransmit_s)
