"""Following a step of the clock. Intervals keep the time that they had left, and schedules keep their dates."""

from spaceospf.ospf import db_exchange
from spaceospf.ospf.events import Events, LsdbChanged
from spaceospf.ospf.space import clock_check, scheduled_link
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Neighbor
from spaceospf.ospf.state.lsdb import EXPIRY_GRACE_S, Lsdb


def shift_intervals(ospf: InstanceState, step_s: float) -> None:
    """Move every stored time from which an interval is measured. A step of 0 means new timer values."""
    restart = ospf.restart
    ospf.started += step_s
    ospf.shutdown_at += step_s
    ospf.space_routers.purged_at += step_s
    restart.stop_by += step_s
    restart.ends_at += step_s
    if restart.pending:
        restart.pending = restart.pending._replace(until=restart.pending.until + step_s)
    senders = [each.hello for each in ospf.interfaces] + [each.hello for each in ospf.neighbors()]
    for sender in dict.fromkeys(senders):
        sender.last_sent += step_s
        sender.missed_ack_at = {router: time + step_s for router, time in sender.missed_ack_at.items()}
        sender.invalidate()
    for neighbor in ospf.neighbors():
        _shift_neighbor(neighbor, step_s)
        if not step_s:
            neighbor.last_received = ospf.timers.now  # The new dead interval may be shorter than the silence.
    for database in ospf.databases():
        _shift_database(ospf, database, step_s)


def follow_date(ospf: InstanceState, step_s: float) -> Events:
    """Bring the predictions, the LSDBs and the routes into line with the new date."""
    if step_s < -EXPIRY_GRACE_S:
        ospf.epoch = ospf.timers.now
    for link in ospf.links():
        if step_s:
            clock_check.clock_stepped(link.neighbor)
        if step_s < -ospf.margins.guard_s:
            yield from scheduled_link.renew(ospf, link)
        if step_s < -EXPIRY_GRACE_S:
            # While the clock was ahead, valid SR-LSAs may have been discarded as expired.
            yield from db_exchange.resynchronize(link.neighbor, "our clock has stepped back")
    for database in ospf.databases() if step_s else ():
        yield LsdbChanged(database)


def _shift_neighbor(neighbor: Neighbor, step_s: float) -> None:
    neighbor.last_received += step_s
    neighbor.suspect_since += step_s
    neighbor.address_changed_at += step_s
    neighbor.pacer.busy_until += step_s
    neighbor.exchange.progressed_at += step_s
    neighbor.flooding.shift(step_s)
    if link := neighbor.link:
        link.awaited_since += step_s
        link.last_window_end += step_s


def _shift_database(ospf: InstanceState, database: Lsdb, step_s: float) -> None:
    database.shift(ospf.timers.now, step_s, ospf.timers.values.ls_age_unit_s)
    for own in database.originator.lsas.values():
        own.issued_at += step_s
        own.flushed_at += step_s
