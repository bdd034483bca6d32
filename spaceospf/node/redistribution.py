"""Redistribution of prefixes from the kernel into OSPF, and between a colony and space.

A gateway is a router in both a colony and a space area.
Space prefixes enter the colony as AS-External-LSAs with a fixed metric, so a handover changes nothing in the
colony. Their route tag prevents every gateway from redistributing them back into space.
"""

import math
from collections.abc import Iterable, Sequence

from spaceospf.model.ids import is_ipv4, is_within
from spaceospf.model.timers import Timer
from spaceospf.node.config import RouterConfig
from spaceospf.node.rib.kernel_routes import KernelRoutes
from spaceospf.node.rib.table import SPACE_TAG, Rib
from spaceospf.ospf.colony.routing_table import DEFAULT_ROUTE, Kind, Path
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.space.prefix_lsa import MAX_PREFIXES
from spaceospf.ospf.state.lsdb import NumberedLsas
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import AS_EXTERNAL
from spaceospf.ospf.wire.lsa_ospfv3 import INFINITY, ExternalLsa


class Redistributor:
    """Exports the colony's prefixes into space, imports the space prefixes, and adds the kernel's to both."""

    def __init__(self, ospf: OspfInstance, config: RouterConfig, rib: Rib) -> None:
        self._ospf, self._config, self._rib, self.is_gateway = ospf, config, rib, config.is_gateway
        self.kernel = KernelRoutes(ospf, config.redistribute, rib, self.routes_changed)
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
        self._bodies: dict[ExternalLsa, bytes] = {}
        self._is_within = ospf.cache.memoized(_is_within, 65536)

    def reconfigure(self, config: RouterConfig) -> None:
        self._config = config
        self.kernel.reconfigure(config.redistribute)
        self.routes_changed()

    def routes_changed(self) -> None:
        self._timer.start_by(self._ospf.timers.now)

    def _clock_stepped(self, step_s: float) -> None:
        for each in (self._left_colony, self._held, self._withdrawn):
            each.since = {prefix: since + step_s for prefix, since in each.since.items()}

    def _redistribute(self) -> None:
        ospf = self._ospf
        if ospf.restart.in_progress:
            return
        self.kernel.resume()
        from_kernel = self.kernel.advertised.difference(ospf.prefixes)
        if (excess := len(from_kernel) - MAX_PREFIXES) > 0:
            why = f"at most {MAX_PREFIXES:,} are redistributed; add a filter to [redistribute]"
            ospf.log.drop("too_many_prefixes", f"{excess:,} of the kernel's routes: {why}")
            from_kernel = set(sorted(from_kernel)[:MAX_PREFIXES])
        from_colony = self._exchange_prefixes() if self.is_gateway else set()
        if self._space:
            paths, metric = self._colony.table.prefixes, self._config.redistribute.metric
            exported = {prefix: _metric_in_space(paths[prefix]) for prefix in from_colony}
            ospf.export_prefixes(exported | dict.fromkeys(from_kernel, metric))
        if ospf.flooding_scopes[ospf.external_database]:
            self._originate_externals(from_kernel)

    def _exchange_prefixes(self) -> set[str]:
        """Update the prefixes that a gateway imports into the colony, and return those that it exports to space."""
        assert self._space
        config, now, values = self._config.gateway, self._ospf.timers.now, self._ospf.timers.values
        own = {*self._ospf.prefixes, *self.kernel.advertised, *self.kernel.withdrawn}
        was_local, local = self._local, self._local_prefixes()
        self._local = local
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
        # For the prefixes that we no longer redistribute, the route through another gateway is now safe.
        if self._rib.select(previous - self._imported - self._withdrawn.since.keys()):
            self.routes_changed()
        return set(self._filter(local - own, config.to_space))

    def _originate_externals(self, from_kernel: set[str]) -> None:
        gateway, config = self._config.gateway, self._config.redistribute
        if self._originated == (wanted := (self._imported, from_kernel, gateway, config)):
            return
        self._originated, was_asbr = wanted, bool(self._bodies)
        lsas = [
            ExternalLsa(PrefixEntry(each), gateway.metric, tag=SPACE_TAG) for each in sorted(self._imported)
        ]
        ipv6 = sorted(prefix for prefix in from_kernel if not is_ipv4(prefix))
        lsas += (ExternalLsa(PrefixEntry(each), config.metric, config.metric_type == 2) for each in ipv6)
        self._bodies = {lsa: self._bodies.get(lsa) or lsa.encode() for lsa in lsas}
        self._externals.originate({lsa.entry.prefix: body for lsa, body in self._bodies.items()})
        if lsas and not (was_asbr or self.is_gateway):
            self._ospf.advertise()  # Our Router-LSAs now need the E bit.

    def _filter(self, prefixes: Iterable[str], allowed: Sequence[str]) -> Iterable[str]:
        if "::/0" in allowed:
            return prefixes
        return (prefix for prefix in prefixes if self._is_within(prefix, tuple(allowed)))

    def _local_prefixes(self) -> set[str]:
        """Return the prefixes that belong to the colony.

        They include the colony's own external routes that currently lose to a route from a gateway. That
        gateway will then withdraw its route. The default route of a stub area applies only within that area.
        """
        table = self._colony.table
        native = {
            lsa.entry.prefix
            for key, lsa in self._ospf.external_database.contents(ExternalLsa)
            if lsa.tag != SPACE_TAG and lsa.metric < INFINITY and key.adv_router in table.boundaries
        }
        local = {
            prefix for prefix, path in table.prefixes.items() if path.tag != SPACE_TAG or prefix in native
        }
        default = table.prefixes.get(DEFAULT_ROUTE)
        if (
            default
            and default.kind is Kind.INTER_AREA
            and self._ospf.areas[default.area].interfaces[0].config.stub
        ):
            local.discard(DEFAULT_ROUTE)
        return local


class _ExpiringPrefixes:
    """A set in which a prefix expires a fixed time after it was added, or as soon as an update omits it."""

    def __init__(self) -> None:
        self.since: dict[str, float] = {}
        self.next_expiry = math.inf

    def update(self, prefixes: Iterable[str], now: float, lifetime_s: float) -> None:
        times = ((prefix, min(self.since.get(prefix, now), now)) for prefix in prefixes)
        self.since = {prefix: since for prefix, since in times if now < since + lifetime_s}
        self.next_expiry = min(self.since.values(), default=math.inf) + lifetime_s


def _metric_in_space(path: Path) -> int:
    """An external route keeps its metric, so that a second gateway does not make a backup route the best."""
    return path.cost if path.kind is Kind.EXTERNAL_1 else path.type_2_cost


def _is_within(prefix: str, allowed: tuple[str, ...]) -> bool:
    return any(is_within(prefix, each) for each in allowed)
