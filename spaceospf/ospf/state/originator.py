"""The LSAs that this router wants in one LSDB. `ospf/origination.py` issues them when their timers expire."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from spaceospf.model.timers import Timer
from spaceospf.ospf.state.timers import TimerFactory, TimerKind
from spaceospf.ospf.wire.lsa import INITIAL_SEQUENCE, Lsa, LsaKey


@dataclass(slots=True)
class OwnLsa:
    """One self-originated LSA: the body that it should have, and the instance that was issued last."""

    timer: Timer
    wanted: bytes | None = None
    issued: Lsa | None = None
    sequence: int = INITIAL_SEQUENCE - 1
    issued_at: float = -math.inf
    flushed_at: float = -math.inf
    superseded: int | None = None
    """The sequence number of the last instance that came from elsewhere."""
    answers: int = 0
    """How often another router has replaced the instance with which we superseded one."""


class Originator:
    def __init__(self, factory: TimerFactory, router_id: int, database: object) -> None:
        self._factory, self._router_id, self._database = factory, router_id, database
        self.lsas: dict[LsaKey, OwnLsa] = {}

    @property
    def is_waiting(self) -> bool:
        """Whether MinLSInterval is delaying a new instance."""
        return any(
            own.wanted and (not own.issued or own.issued.body != own.wanted) for own in self.lsas.values()
        )

    def originate(self, ls_type: int, ls_id: int, body: bytes | None) -> None:
        """Schedule an LSA for origination if its body has changed. A body of None flushes the LSA."""
        key = LsaKey(ls_type, ls_id, self._router_id)
        if body is not None or key in self.lsas:
            own = self._find_or_add(key)
            if body != own.wanted:
                own.wanted = body
                own.timer.start_by(self._factory.timers.now)

    def originates(self, key: LsaKey) -> bool:
        return key in self.lsas and self.lsas[key].wanted is not None

    def awaits_first_instance(self, key: LsaKey) -> bool:
        own = self.lsas.get(key)
        return bool(own and own.wanted and not own.issued)

    def keys(self, ls_type: int) -> Iterator[LsaKey]:
        return (key for key in self.lsas if key.type == ls_type)

    def supersede(self, lsa: Lsa) -> None:
        """Schedule the answer to a newer instance of our own LSA, from before a restart (RFC 2328 13.4).

        It is originated again with a higher sequence number, or flushed if it is no longer wanted.
        """
        own = self._find_or_add(lsa.header.key)
        own.sequence = lsa.header.sequence
        own.timer.start_by(self._factory.timers.now)

    def forget_if_unused(self, key: LsaKey) -> None:
        """Drop the record of an LSA that has left the LSDB, if it had our router ID but we never issued it."""
        if (own := self.lsas.get(key)) and own.wanted is None and own.issued is None:
            self.lsas.pop(key).timer.stop()

    def _find_or_add(self, key: LsaKey) -> OwnLsa:
        if key not in self.lsas:
            self.lsas[key] = OwnLsa(self._factory.timer(TimerKind.ORIGINATION, self._database, key))
        return self.lsas[key]
