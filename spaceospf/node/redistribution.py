"""A router in both space and a colony tells each of the other's prefixes.

Into the colony they go as external LSAs with one metric, so a handover changes nothing there. Their tag keeps any
gateway from sending them back out.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from ipaddress import IPv6Network

from spaceospf.model.timers import Timer
from spaceospf.node.config import GatewayConfig
from spaceospf.node.rib.colony import ColonyRib
from spaceospf.node.rib.space import SpaceRib
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.origination import Numbered
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import AS_EXTERNAL
from spaceospf.ospf.wire.lsa_ospfv3 import INFINITY, ExternalLsa

TAG = int.from_bytes(b"SOSP")

# How long a withdrawal is given to reach the other gateways of a colony: one MinLSInterval.
_SPREAD_S = 5.0


class Redistributor:
    def __init__(
        self,
        router: OspfInstance,
        config: GatewayConfig,
        colony: ColonyRib,
        space: SpaceRib,
        publish: Callable[[Iterable[str]], None],
    ) -> None:
        self._router, self.config, self._colony, self._space = router, config, colony, space
        self._publish = publish
        self._externals = Numbered(router.external_database.own, AS_EXTERNAL)
        self._imported: set[str] = set()
        self._local: set[str] = set()
        self._left, self._held, self._dropped = _Lingering(), _Lingering(), _Lingering()
        self._timer = Timer(router.timers, self._review)
        self._expiry_timer = Timer(router.timers, self._review)
        self._said: object = None

    def is_from_space(self, prefix: str) -> bool:
        """Whether the colony's path to it is only that to another gateway."""
        path = self._colony.table.prefixes.get(prefix)
        return path is not None and path.tag == TAG

    def is_imported(self, prefix: str) -> bool:
        """Or was, so lately that another gateway may not have heard of the change."""
        return prefix in self._imported or prefix in self._dropped.since

    def routes_changed(self) -> None:
        self._timer.start_by(self._router.timers.now)

    def _review(self) -> None:
        router, config, now = self._router, self.config, self._router.timers.now
        if router.restart.is_under_way:
            return
        ours, before, local = set(router.prefixes), self._local, self._local_prefixes()
        router.exports.say(set(_within(local - ours, config.to_space)))
        # For a moment another gateway of this colony still offers in space what the colony has just withdrawn.
        self._local, spread_s = local, _SPREAD_S * router.timers.stretch
        self._left.update((before - local) | (self._left.since.keys() - local), now, spread_s)

        reached = set(
            _within(self._space.routes.keys() - local - ours - self._left.since.keys(), config.to_colony)
        )
        # A gap of a moment, as when a failure is mended, is not worth a wave of flooding in the colony.
        lost = _within(self._imported - reached - local - ours, config.to_colony)
        self._held.update(lost, now, config.hold * router.timers.stretch)
        offered, self._imported = (
            self._imported | self._dropped.since.keys(),
            reached | self._held.since.keys(),
        )
        self._dropped.update(offered - self._imported, now, spread_s)
        self._expiry_timer.start(min(each.next_expiry for each in (self._left, self._held, self._dropped)))
        if self._said != (self._imported, config):
            self._said = (self._imported, config)
            bodies = (
                ExternalLsa(PrefixEntry(prefix), config.metric, tag=TAG) for prefix in sorted(self._imported)
            )
            self._externals.say({lsa.entry.prefix: lsa.encode() for lsa in bodies})
        # Another gateway's way to these may now be taken.
        self._publish(offered - self._imported - self._dropped.since.keys())

    def _local_prefixes(self) -> set[str]:
        """Also those of the colony's own external routes that lose to a gateway's, which will then give way."""
        table = self._colony.table
        native = {
            lsa.entry.prefix
            for key, lsa in self._router.external_database.contents(ExternalLsa)
            if lsa.tag != TAG and lsa.metric < INFINITY and key[2] in table.boundaries
        }
        return {prefix for prefix, path in table.prefixes.items() if path.tag != TAG or prefix in native}


class _Lingering:
    """Prefixes that each stay for a while from when they were first named, if they go on being named."""

    def __init__(self) -> None:
        self.since: dict[str, float] = {}
        self.next_expiry = math.inf

    def update(self, prefixes: Iterable[str], now: float, stay_s: float) -> None:
        times = ((prefix, min(self.since.get(prefix, now), now)) for prefix in prefixes)
        self.since = {prefix: since for prefix, since in times if now < since + stay_s}
        self.next_expiry = min(self.since.values(), default=math.inf) + stay_s


def _within(prefixes: Iterable[str], allowed: Sequence[str]) -> Iterable[str]:
    return (
        prefixes
        if "::/0" in allowed
        else (prefix for prefix in prefixes if _is_within(prefix, tuple(allowed)))
    )


@lru_cache(maxsize=65536)
def _is_within(prefix: str, allowed: tuple[str, ...]) -> bool:
    return any(IPv6Network(prefix).subnet_of(IPv6Network(each)) for each in allowed)
