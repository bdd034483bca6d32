"""How much one database may hold, and fetching again what had to be refused."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

from spaceospf.model.ids import dotted
from spaceospf.ospf.wire.lsa import Header

if TYPE_CHECKING:
    from spaceospf.ospf.lsdb import Lsdb
    from spaceospf.ospf.neighbor import Neighbor

MAX_LSAS, MAX_BYTES = 250_000, 128_000_000
MAX_LSAS_OF_A_ROUTER, MAX_BYTES_OF_A_ROUTER = 100_000, 32_000_000

_EASED = 0.9


class Room:
    """A refused LSA is acknowledged, so no one sends it again. Once there is room, one exchange fetches it.

    That waits until a tenth is free, so that a database at its limit does not keep its neighbors exchanging.
    """

    def __init__(self, database: Lsdb) -> None:
        self._database = database
        self._bytes = 0
        self._shares: defaultdict[int, list[int]] = defaultdict(lambda: [0, 0])  # LSAs and bytes.
        self._refused: dict[int | None, set[int]] = {}  # By the originator that was over, or None for all.

    def admits(self, header: Header, held: Header | None, sender: Neighbor) -> bool:
        """An instance that is no longer than the one held always fits, and so a flush does."""
        more, growth = (0, header.length - held.length) if held else (1, header.length)
        if growth <= 0:
            return True
        router, (lsas, size) = self._database.router, self._shares.get(header.router, (0, 0))
        if lsas + more > MAX_LSAS_OF_A_ROUTER or size + growth > MAX_BYTES_OF_A_ROUTER:
            over, kind, whose = header.router, "originator_full", f"of router {dotted(header.router)}"
        elif len(self._database.entries) + more > MAX_LSAS or self._bytes + growth > MAX_BYTES:
            over, kind, whose = None, "database_full", "in all"
            lsas, size = len(self._database.entries), self._bytes
        else:
            return True
        self._refused.setdefault(over, set()).add(sender.id)
        why = f"we hold {lsas:,} LSAs and {size:,} bytes {whose}, which is the limit; routes may be missing"
        router.log.drop(kind, f"an LSA from {dotted(sender.id)} on {sender.interface.name}: {why}")
        return False

    def take(self, header: Header, replaced: Header | None) -> None:
        more, growth = (0, header.length - replaced.length) if replaced else (1, header.length)
        if growth:
            share = self._shares[header.router]
            share[0] += more
            share[1] += growth
            self._bytes += growth

    def free(self, header: Header) -> None:
        share = self._shares[header.router]
        share[0] -= 1
        share[1] -= header.length
        self._bytes -= header.length
        if not share[0]:
            del self._shares[header.router]

    def review(self) -> None:
        senders = {
            n for over in list(self._refused) if self._has_eased(over) for n in self._refused.pop(over)
        }
        for neighbor in [n for n in self._database.neighbors() if n.id in senders] if senders else ():
            neighbor.resynchronise("there is room again for LSAs that were refused")

    def _has_eased(self, over: int | None) -> bool:
        if over is None:
            return len(self._database.entries) <= _EASED * MAX_LSAS and self._bytes <= _EASED * MAX_BYTES
        lsas, size = self._shares.get(over, (0, 0))
        return lsas <= _EASED * MAX_LSAS_OF_A_ROUTER and size <= _EASED * MAX_BYTES_OF_A_ROUTER
