"""The prefixes that each router advertises in space, and the routers that advertise each prefix."""

from collections import defaultdict
from dataclasses import dataclass

from spaceospf.model.ids import is_ipv4
from spaceospf.node.rib.topology import Topology
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import PrefixLsa, SpaceRouterLsa

_KINDS = (SpaceRouterLsa, SummaryLsa, PrefixLsa)


@dataclass(frozen=True, slots=True, weakref_slot=True)
class PrefixIndex:
    """`origins` lists the routers of each prefix, by lowest metric and then by lowest ID."""

    prefixes: dict[int, list[str]]
    origins: dict[str, list[int]]
    has_ipv4: bool = False


class PrefixReader:
    """Reads the index from one router's LSDBs. It returns the same object for as long as no prefix changes."""

    def __init__(self, topology: Topology) -> None:
        self._topology, self._index = topology, PrefixIndex({}, {})
        self._lsdbs = (topology.ospf.space_database, *(area.database for area in topology.areas))
        self._versions: list[int] = []
        self._shared = self._index
        """The equal index that is in the cache. It stays there for as long as a router holds it."""

    def index(self) -> PrefixIndex:
        versions = [lsdb.versions[kind] for lsdb in self._lsdbs for kind in _KINDS]
        if versions != self._versions:
            self._versions, found = versions, self._shared_index()
            self._shared = found
            if found != self._index:
                self._index = found
        return self._index

    def _shared_index(self) -> PrefixIndex:
        """Routers that share a cache and hold the same LSAs share the index.

        Summaries are often replaced for their paths alone, so with those it is their prefixes that are compared.
        """
        key: tuple[object, ...]
        if any(map(self._topology.summaries, self._topology.areas)):
            advertised = [(origin, lsa.prefixes) for origin, lsa in self._topology.routers().items()]
            exported = (frozenset(lsdb.contents(PrefixLsa)) for lsdb in self._lsdbs)
            key = frozenset(advertised), self._uses_metrics(), *exported
        else:
            key = tuple(frozenset(lsdb.contents(kind)) for lsdb in self._lsdbs for kind in _KINDS)
        return self._topology.ospf.cache.shared(PrefixIndex, key, self._read)

    def _read(self) -> PrefixIndex:
        prefixes = {origin: _routable(lsa) for origin, lsa in self._topology.routers().items()}
        metrics: dict[str, dict[int, int]] = defaultdict(dict)
        for key, exported in (item for database in self._lsdbs for item in database.contents(PrefixLsa)):
            prefixes.setdefault(key.adv_router, []).extend(_routable(exported))
            for entry in (entry for entry in exported.prefixes if entry.metric):
                metrics[entry.prefix][key.adv_router] = entry.metric
        origins = defaultdict(list)
        for origin in sorted(prefixes):
            for prefix in prefixes[origin]:
                origins[prefix].append(origin)
        contested = [prefix for prefix in metrics if len(origins.get(prefix, ())) > 1]
        for prefix in contested if contested and self._uses_metrics() else ():
            origins[prefix].sort(key=defaultdict(int, metrics[prefix]).__getitem__)
        return PrefixIndex(prefixes, dict(origins), any(map(is_ipv4, origins)))

    def _uses_metrics(self) -> bool:
        """A release that does not route IPv4 ignores the metrics too, and all routers must choose alike."""
        return all(lsa.routes_ipv4 for lsdb in self._lsdbs for _, lsa in lsdb.contents(SpaceRouterLsa))


def _routable(lsa: SpaceRouterLsa | PrefixLsa) -> list[str]:
    return [entry.prefix for entry in lsa.prefixes if entry.is_routable]
