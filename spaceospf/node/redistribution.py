"""Redistribution of prefixes by a gateway, which is a router in both a colony and a space area.

Space prefixes enter the colony as AS-External-LSAs with a fixed metric, so a handover changes nothing in the
colony. Their route tag prevents every gateway from redistributing them back into space.
"""

import math
from collections.abc import Iterable, Sequence

from spaceospf.model.ids import is_ipv4, is_within
from spaceospf.model.timers import Timer
from spaceospf.node.config import GatewayConfig
from spaceospf.node.rib.table import SPACE_TAG, Rib
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.state.lsdb import NumberedLsas
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import AS_EXTERNAL
from spaceospf.ospf.wire.lsa_ospfv3 import INFINITY, ExternalLsa


class Redistributor:
    """Exports the colony's prefixes into space, and imports the space prefixes into the colony."""

    def __init__(self, ospf: OspfInstance, config: GatewayConfig, rib: Rib) -> None:
        assert rib.space
        self._ospf, self.config, self._rib = ospf, config, rib
        self._colony, self._space = rib.colony, rib.space
        self._externals = NumberedLsas(ospf.external_database, AS_EXTERNAL)
        self._imported: set[str] = set()
        self._local: set[str] = set()
        self._left_colony = _ExpiringPrefixes()
        self._held = _ExpiringPrefixes()  # No longer reachable in space, but still imported.
        self._withdrawn = _ExpiringPrefixes()  # No longer imported, which other gateways may not know yet.
        self._timer = Timer(ospf.timers, self._redistribute)
        self._expiry_timer = Timer(ospf.timers, self._redistribute, self._clock_stepped)
        self._originated: object = None
        self._is_within = ospf.cache.memoized(_is_within, 65536)

    def routes_changed(self) -> None:
        self._timer.start_by(self._ospf.timers.now)

    def _clock_stepped(self, step_s: float) -> None:
        for each in (self._left_colony, self._held, self._withdrawn):
            each.since = {prefix: since + step_s for prefix, since in each.since.items()}

    def _redistribute(self) -> None:
        ospf, config, now, values = self._ospf, self.config, self._ospf.timers.now, self._ospf.timers.values
        if ospf.restart.in_progress:
            return
        own, was_local, local = set(ospf.prefixes), self._local, self._local_prefixes()
        self._local = local
        ospf.export_prefixes(set(self._filter(local - own, config.to_space)))
        # When the colony withdraws a prefix, its other gateways still advertise it in space for a short time.
        # We must not import it until the withdrawal has reached them, which takes one MinLSInterval.
        left = (was_local - local) | (self._left_colony.since.keys() - local)
        self._left_colony.update(left, now, values.redistribution_wait_s)

        in_space = self._space.routes.keys() - local - own - self._left_colony.since.keys()
        reachable = {prefix for prefix in self._filter(in_space, config.to_colony) if not is_ipv4(prefix)}
        # A short loss of a route, such as during recovery from a failure, should not cause flooding in the colony.
        lost = self._filter(self._imported - reachable - local - own, config.to_colony)
        self._held.update(lost, now, config.hold * values.interval_unit_s)
        previous = self._imported | self._withdrawn.since.keys()
        self._imported = reachable | self._held.since.keys()
        self._withdrawn.update(previous - self._imported, now, values.redistribution_wait_s)
        self._rib.redistributed = self._imported | self._withdrawn.since.keys()
        expiring = (self._left_colony, self._held, self._withdrawn)
        self._expiry_timer.start(min(each.next_expiry for each in expiring))
        self._originate_externals()
        # For the prefixes that we no longer redistribute, the route through another gateway is now safe.
        if self._rib.select(previous - self._imported - self._withdrawn.since.keys()):
            self.routes_changed()

    def _originate_externals(self) -> None:
        if self._originated != (self._imported, self.config):
            self._originated, metric = (self._imported, self.config), self.config.metric
            lsas = (
                ExternalLsa(PrefixEntry(prefix), metric, tag=SPACE_TAG) for prefix in sorted(self._imported)
            )
            self._externals.originate({lsa.entry.prefix: lsa.encode() for lsa in lsas})

    def _filter(self, prefixes: Iterable[str], allowed: Sequence[str]) -> Iterable[str]:
        if "::/0" in allowed:
            return prefixes
        return (prefix for prefix in prefixes if self._is_within(prefix, tuple(allowed)))

    def _local_prefixes(self) -> set[str]:
        """Return the prefixes that belong to the colony.

        They include the colony's own external routes that currently lose to a route from a gateway. That
        gateway will then withdraw its route.
        """
        table = self._colony.table
        native = {
            lsa.entry.prefix
            for key, lsa in self._ospf.external_database.contents(ExternalLsa)
            if lsa.tag != SPACE_TAG and lsa.metric < INFINITY and key.adv_router in table.boundaries
        }
        return {
            prefix for prefix, path in table.prefixes.items() if path.tag != SPACE_TAG or prefix in native
        }


class _ExpiringPrefixes:
    """A set in which a prefix expires a fixed time after it was added, or as soon as an update omits it."""

    def __init__(self) -> None:
        self.since: dict[str, float] = {}
        self.next_expiry = math.inf

    def update(self, prefixes: Iterable[str], now: float, lifetime_s: float) -> None:
        times = ((prefix, min(self.since.get(prefix, now), now)) for prefix in prefixes)
        self.since = {prefix: since for prefix, since in times if now < since + lifetime_s}
        self.next_expiry = min(self.since.values(), default=math.inf) + lifetime_s


def _is_within(prefix: str, allowed: tuple[str, ...]) -> bool:
    return any(is_within(prefix, each) for each in allowed)
