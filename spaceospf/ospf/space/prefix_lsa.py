"""The colony prefixes that a gateway floods through space, in Prefix-LSAs that each fit a packet."""

from __future__ import annotations

from typing import TYPE_CHECKING

from spaceospf.model.timers import Timer
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import AREA_PREFIXES, DOMAIN_PREFIXES
from spaceospf.ospf.wire.lsa_space import PrefixLsa

if TYPE_CHECKING:
    from spaceospf.ospf.instance import OspfInstance

_PREFIXES_PER_LSA = 50
MAX_PREFIXES = 50_000


class Exports:
    """A prefix stays in the LSA that it was first put in, so that a change floods only its own."""

    def __init__(self, router: OspfInstance) -> None:
        self._router = router
        self._groups: list[set[str]] = []
        self._issued = router.timers.now
        self._renewal = Timer(router.timers, self._renew)

    def say(self, prefixes: set[str]) -> None:
        before = [set(group) for group in self._groups]
        new = sorted(prefixes.difference(*before), reverse=True)
        for group in self._groups:
            group &= prefixes
        for number in range(MAX_PREFIXES // _PREFIXES_PER_LSA):
            if new and number == len(self._groups):
                self._groups.append(set())
            while new and len(self._groups[number]) < _PREFIXES_PER_LSA:
                self._groups[number].add(new.pop())
        if new:
            self._router.log.drop(
                "too_many_prefixes", f"{len(new)} of the colony's prefixes: {MAX_PREFIXES:,} go into space"
            )
        if self._groups != before:
            self._renew()

    def _renew(self) -> None:
        router, now = self._router, self._router.timers.now
        lifetime_s = router.horizon_s * router.renewal_fraction
        if not self._issued <= now < self._issued + lifetime_s:
            self._issued = now
        in_areas = [(area.database, AREA_PREFIXES) for area in router.areas.values() if area.KIND == "space"]
        for number, group in enumerate(self._groups):
            lsa = PrefixLsa(self._issued + 2 * router.horizon_s, tuple(map(PrefixEntry, sorted(group))))
            for database, kind in (
                in_areas if router.do_not_advertise else [(router.space_database, DOMAIN_PREFIXES)]
            ):
                database.own.say(kind, number, lsa.encode() if group else None)
        self._renewal.start(self._issued + lifetime_s)
