"""Recognizing an instance of a space LSA that its flush has overtaken.

A router with one neighbor would keep such a copy for hours, because it floods it to nobody and a space LSA does not
age. It therefore floods the copy back to the sender, so that the originator sees it and flushes it again. The copy
cannot be ignored, because an originator that has restarted uses the same sequence numbers again.
"""

from spaceospf.model.expiring import ExpiringMap
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.lsdb import Lsdb, LsdbEntry
from spaceospf.ospf.wire.lsa import Header, LsaKey

_MEMORY_S = 60.0  # This is in nominal seconds.
_MAX_FLUSHES = 10_000


def remember_flush(ospf: InstanceState, database: Lsdb, header: Header) -> None:
    """Note a flush that is not in the LSDB, or that is about to leave it."""
    if database.is_space:
        now, memory_s = ospf.timers.now, _MEMORY_S * ospf.timers.values.interval_unit_s
        ospf.recent_flushes = ospf.recent_flushes or ExpiringMap(_MAX_FLUSHES)
        ospf.recent_flushes.put((database, header.key), header.sequence, now, now + memory_s)


def among(ospf: InstanceState, database: Lsdb, installed: dict[LsaKey, LsdbEntry]) -> dict[LsaKey, LsdbEntry]:
    """Return the instances that are no newer than a recent flush. Each flush is used only once."""
    late = {}
    if flushes := ospf.recent_flushes:
        for key, entry in installed.items():
            flushed = flushes.get((database, key), ospf.timers.now)
            if flushed is not None and entry.lsa.header.sequence <= flushed:
                flushes.discard((database, key))
                late[key] = entry
    return late
