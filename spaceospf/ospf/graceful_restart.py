"""Graceful restart, as the restarting router and as a helper, on every kind of link (RFC 3623, RFC 5187)."""

import math

from spaceospf.model.time import format_duration
from spaceospf.ospf import dr_election, origination
from spaceospf.ospf.config import MAX_GRACE_S
from spaceospf.ospf.events import Events, LsdbChanged
from spaceospf.ospf.fsm import EXCHANGING, TWO_WAY, NeighborState
from spaceospf.ospf.space import scheduled_link
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Neighbor
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.state.restart import SENT, CryptoSequence, RestartState
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, GRACE, LsaKey
from spaceospf.ospf.wire.lsa_ospfv3 import GraceLsa

_FIRST_CHECK_S = 0.05


# The restarting router


def prepare(ospf: InstanceState, period_s: int) -> Events:
    """Originate Grace-LSAs. The router stops once its neighbors have acknowledged them."""
    restart, now, values = ospf.restart, ospf.timers.now, ospf.timers.values
    if restart.pending or ospf.shutdown_at < math.inf:
        return
    yield from abort(ospf, "another restart was requested")
    full = [neighbor for neighbor in ospf.neighbors() if neighbor.state is NeighborState.FULL]
    for interface in dict.fromkeys(neighbor.interface for neighbor in full):
        interface.link_database.originator.originate(GRACE, interface.id, GraceLsa(period_s).encode())
    helpers = [(neighbor.interface.name, neighbor.interface.area.id, neighbor.id) for neighbor in full]
    outages = {link.neighbor.id: link.outages for link in ospf.links() if link.outages}
    restart.pending = RestartState(now + period_s * values.interval_unit_s, helpers, outages)
    restart.stop_by = now + values.restart_notice_s
    ospf.log.info(f"restarting: {len(full)} neighbors are asked to keep our links for {period_s} s")
    restart.check_timer.start(now + _FIRST_CHECK_S)


def check_progress(ospf: InstanceState) -> Events:
    """Before a restart, stop if the helpers are ready. After it, finish if the adjacencies are back."""
    restart, now = ospf.restart, ospf.timers.now
    if restart.pending:
        if now >= restart.stop_by or all(_has_acknowledged(ospf, each) for each in ospf.neighbors()):
            _stop(ospf, restart.pending)
            return
    elif restart.in_progress and restart.previous:
        if not any(_is_awaited(ospf, *helper) for helper in restart.previous.neighbors):
            yield from _finish(ospf, "every neighbor is Full again")
        elif now >= restart.ends_at:
            yield from _finish(ospf, "the grace period has ended")
    if restart.pending or restart.in_progress:
        restart.check_timer.start(now + ospf.timers.values.restart_check_s)


def resume_origination(ospf: InstanceState) -> Events:
    ospf.restart.suppresses_origination = False
    yield from origination.issue_all_due(ospf)


def abort(ospf: InstanceState, why: str) -> Events:
    """End a restart that is in progress, and originate our LSAs at once."""
    yield from _finish(ospf, why)
    if ospf.restart.suppresses_origination:
        yield from resume_origination(ospf)


def _stop(ospf: InstanceState, state: RestartState) -> None:
    sequences = tuple(
        CryptoSequence(interface.name, interface.area.id, router_id, packet_type, number)
        for interface in ospf.interfaces
        for (router_id, packet_type), number in interface.keychain.sequences.items()
    )
    if any(interface.keychain.trailer_bytes for interface in ospf.interfaces):
        sequences += (CryptoSequence(SENT, 0, ospf.id, 0, ospf.crypto_sequence),)
    ospf.restart.saved, ospf.has_stopped = state._replace(crypto_sequences=sequences), True
    for interface in ospf.interfaces:
        interface.address = None


def _finish(ospf: InstanceState, why: str) -> Events:
    if ospf.restart.in_progress:
        ospf.restart.in_progress = False
        ospf.log.info(f"the restart is over: {why}")
        for database in ospf.databases():
            yield LsdbChanged(database)
        ospf.restart.resume_timer.set(ospf.timers.now + ospf.timers.values.restart_spf_wait_s)


def _has_acknowledged(ospf: InstanceState, neighbor: Neighbor) -> bool:
    key, originator = (
        LsaKey(GRACE, neighbor.interface.id, ospf.id),
        neighbor.interface.link_database.originator,
    )
    return not (neighbor.flooding.is_pending(key) or originator.awaits_first_instance(key))


def _is_awaited(ospf: InstanceState, device: str, area_id: int, router_id: int) -> bool:
    """Whether a helper is not yet Full again, but can still be expected."""
    interface = ospf.devices.get(device, {}).get(area_id)
    neighbor = interface.neighbors.get(router_id) if interface else None
    if interface is None or interface.is_standby or (neighbor and neighbor.state is NeighborState.FULL):
        return False
    link = neighbor.link if neighbor else None
    if link and link.tx_schedule.segments and not link.is_expected:
        return False
    # A helper that has been silent for a dead interval is gone, and must not delay the end of the restart.
    dead_s = (neighbor or interface).hello.dead_s
    silent_since = neighbor.last_received if neighbor else ospf.started
    return ospf.timers.now < silent_since + dead_s + (2 * link.delay_s if link else 0)


# The helper


def receive_grace_lsa(ospf: InstanceState, neighbor: Neighbor, entry: LsdbEntry) -> Events:
    """Enter helper mode for a Full neighbor, or leave it if the Grace-LSA has been flushed."""
    helper, timers = neighbor.helper, ospf.timers
    if not isinstance(entry.content, GraceLsa):
        yield from exit_helper_mode(ospf, neighbor, "it has restarted")
    elif neighbor.is_full:
        remaining_s = min(entry.content.period_s, MAX_GRACE_S) - (entry.lsa.header.age & ~DO_NOT_AGE)
        if remaining_s > 0:
            if not helper.is_active:
                ospf.log.info(f"neighbor {neighbor} is restarting, and has {format_duration(remaining_s)}")
            helper.is_active = True
            helper.grace_timer.set(timers.now + remaining_s * timers.values.interval_unit_s)


def grace_period_ended(ospf: InstanceState, neighbor: Neighbor) -> Events:
    yield from exit_helper_mode(ospf, neighbor, "its grace period has ended")


def exit_helper_mode(ospf: InstanceState, neighbor: Neighbor, why: str) -> Events:
    """Leave helper mode, and advertise the state that the neighbor really has."""
    if not neighbor.helper.is_active:
        return
    neighbor.helper.is_active = False
    neighbor.helper.grace_timer.stop()
    ospf.log.info(f"helper mode for neighbor {neighbor} has ended: {why}")
    dr_election.schedule_neighbor_change(ospf, neighbor.interface)
    if neighbor.link is None:
        origination.advertise_router(ospf, neighbor.interface.area)
    elif neighbor.state not in (*TWO_WAY, NeighborState.SLEEPING):
        yield from scheduled_link.withdraw(ospf, neighbor.link, why)
    elif neighbor.state in EXCHANGING:
        neighbor.link.window_timer.start_by(ospf.timers.now)
