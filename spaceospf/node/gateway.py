"""A router in both space and a colony tells each of the other's prefixes.

Into the colony they go as external LSAs with one metric, so a handover changes nothing there. Their tag keeps any
gateway from sending them back out.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from ipaddress import IPv6Network

from spaceospf.model.timers import Timer
from spaceospf.node.colony_routes import ColonyRoutes
from spaceospf.node.config import GatewayConfig
from spaceospf.node.space_routes import SpaceRoutes
from spaceospf.ospf.origination import Numbered
from spaceospf.ospf.router import Router
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import AS_EXTERNAL
from spaceospf.ospf.wire.stock import ExternalLsa

TAG = int.from_bytes(b"SOSP")


class Gateway:
    def __init__(
        self,
        router: Router,
        config: GatewayConfig,
        colony: ColonyRoutes,
        space: SpaceRoutes,
        publish: Callable[[Iterable[str]], None],
    ) -> None:
        self._router, self.config, self._colony, self._space = router, config, colony, space
        self._publish = publish
        self._externals = Numbered(router.external_database.own, AS_EXTERNAL)
        self._imported: set[str] = set()
        self._lost_at: dict[str, float] = {}
        self._timer = Timer(router.timers, self._review)
        self._expiry_timer = Timer(router.timers, self._review)
        self._said: object = None

    def is_from_space(self, prefix: str) -> bool:
        """Whether the colony's path to it is only that to another gateway."""
        path = self._colony.table.prefixes.get(prefix)
        return path is not None and path.tag == TAG

    def is_imported(self, prefix: str) -> bool:
        return prefix in self._imported

    def routes_changed(self) -> None:
        self._timer.start_by(self._router.timers.now)

    def _review(self) -> None:
        router, config, now = self._router, self.config, self._router.timers.now
        if router.restart.is_under_way:
            return
        ours = set(router.prefixes)
        local = {prefix for prefix in self._colony.table.prefixes if not self.is_from_space(prefix)}
        router.exports.say(set(_within(local - ours, config.to_space)))

        reached = set(_within(self._space.routes.keys() - local - ours, config.to_colony))
        # A gap of a moment, as when a failure is mended, is not worth a wave of flooding in the colony.
        hold_s = config.hold * router.timers.stretch
        lost = (self._imported - reached - local) if hold_s else ()
        self._lost_at = {p: at for p in lost if now < (at := min(self._lost_at.get(p, now), now)) + hold_s}
        self._expiry_timer.start(min(self._lost_at.values(), default=float("inf")) + hold_s)
        dropped, self._imported = (
            self._imported - reached - self._lost_at.keys(),
            reached | self._lost_at.keys(),
        )
        if self._said != (self._imported, config):
            self._said = (self._imported, config)
            bodies = (
                ExternalLsa(PrefixEntry(prefix), config.metric, tag=TAG) for prefix in sorted(self._imported)
            )
            self._externals.say({lsa.entry.prefix: lsa.encode() for lsa in bodies})
        self._publish(dropped)  # Another gateway's way to them may now be taken.


def _within(prefixes: Iterable[str], allowed: Sequence[str]) -> Iterable[str]:
    return (
        prefixes
        if "::/0" in allowed
        else (prefix for prefix in prefixes if _is_within(prefix, tuple(allowed)))
    )


@lru_cache(maxsize=65536)
def _is_within(prefix: str, allowed: tuple[str, ...]) -> bool:
    return any(IPv6Network(prefix).subnet_of(IPv6Network(each)) for each in allowed)
