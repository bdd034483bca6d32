"""Merges flooded, static, discovered and predicted contacts into one plan, and records how to reach each neighbor."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

from spaceospf.dtn.actions import ClaAddress, Resolution
from spaceospf.dtn.config import DATAGRAM_BPS, UNLIMITED_BPS, DtnConfig, PeerConfig, Protocol
from spaceospf.dtn.wire.eid import NodeId
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.errors import error_context
from spaceospf.model.ids import split_endpoint
from spaceospf.model.schedule import Quality, Schedule, Window, merge, window_after
from spaceospf.model.time import LAST_INSTANT
from spaceospf.model.timers import Timers
from spaceospf.routing.cgr.opportunistic import ContactLog, DiscoveredContact
from spaceospf.routing.cgr.route_table import Links, Passageways
from spaceospf.routing.cgr.search import by_pair

ALWAYS: tuple[Window, ...] = ((0.0, LAST_INSTANT),)

_UNPLANNED_WAIT_S = 3600.0


@dataclass(frozen=True, slots=True)
class Peer:
    """A neighboring bundle node, and the CLA that reaches it.

    `tx_schedule` gives the times when this node can send to it, and `rx_windows` the times when it can send to this
    node, whether or not routing uses the link. `address` is None if this node cannot connect to it. `is_awake` is
    False if the neighbor should have been heard on the link by now and has not been.

    For a peer that is configured by host name, `hosts` holds the name's IP addresses. Its `address` is then the name
    if it uses TCP, and otherwise the IP address that datagrams go to, or None until there is one.
    """

    node: str
    protocol: Protocol
    address: ClaAddress | None
    tx_schedule: Schedule
    rx_windows: tuple[Window, ...] = ALWAYS
    version: int = 4
    datagram: int | None = None
    is_awake: bool = True
    is_withdrawn: bool = False
    is_discovered: bool = False
    hosts: frozenset[str] = frozenset()

    def is_at(self, host: str) -> bool:
        return host in self.hosts or (self.address is not None and self.address.host == host)

    def next_send_time(self, now: float) -> float:
        """Return when this node can next send. If no such time is known, it does no harm to try now."""
        window = window_after(self.tx_schedule.windows, now)
        return max(now, window[0]) if window else now

    def can_answer(self, sent: float) -> bool:
        """Whether the peer will have a chance to answer what is sent at the time `sent`."""
        return window_after(self.rx_windows, sent + self.tx_schedule.delay_at(sent)) is not None

    def answer_due(self, sent: float, margin_s: float) -> float:
        """Return when an answer to what is sent at `sent` is due. The peer may have to wait to send (RFC 5326 6.5)."""
        delay_s = self.tx_schedule.delay_at(sent)
        window = window_after(self.rx_windows, sent + delay_s)
        return (
            max(sent + delay_s, window[0] if window else sent + _UNPLANNED_WAIT_S) + delay_s * 1.01 + margin_s
        )


@dataclass(frozen=True, slots=True)
class ContactPlanState:
    """The contact plan at one time.

    `aliases` maps a name in the dtn scheme to its node. `gateways` maps a node that is in no plan to the nodes that
    lead to it. `buffers` gives the storage capacity that each node advertises. `withdrawn` holds the flooded
    links that have failed. The `non_transit` nodes do not relay other nodes' bundles. Their links, unless they are
    ours, are in `closed_links` and not in `links`.
    """

    links: Links = field(default_factory=dict)
    passageways: Passageways = field(default_factory=dict)
    peers: Mapping[str, Peer] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    gateways: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    buffers: Mapping[str, float] = field(default_factory=dict)
    withdrawn: frozenset[tuple[str, str]] = frozenset()
    non_transit: frozenset[str] = frozenset()
    closed_links: Links = field(default_factory=dict)

    def links_only_for(self, source: str) -> tuple[Contact, ...]:
        """Return the contacts of the `closed_links` that carry the bundles of `source`.

        They are those of the node itself, and of a non-transit router that serves it.
        """
        node = self.aliases.get(source, source)
        if not (senders := self.non_transit & {node, *self.gateways.get(node, ())}):
            return ()
        return tuple(c for (near, _), some in self.closed_links.items() if near in senders for c in some)


def static_links(plan: ContactPlan, start: float) -> Links:
    """Convert a plan to contacts between bundle nodes, with its times counted from `start`. Raises `InputError`."""
    with error_context("a node of the plan"):
        nodes = {name: str(NodeId.parse(name)) for name in plan.nodes}
    dated = (
        replace(
            c,
            source=nodes[c.source],
            destination=nodes[c.destination],
            start=start + c.start,
            end=start + c.end,
        )
        for c in plan.contacts
    )
    return {pair: tuple(contacts) for pair, contacts in by_pair(dated).items()}


def _after(contacts: tuple[Contact, ...], planned: tuple[Contact, ...]) -> tuple[Contact, ...]:
    """Return the parts of `contacts` that follow the last of the `planned` contacts."""
    last = max((contact.end for contact in planned), default=0.0)
    return tuple(replace(c, start=max(c.start, last)) for c in contacts if c.end > last)


def _between(contacts: tuple[Contact, ...], planned: tuple[Contact, ...]) -> tuple[Contact, ...]:
    """Return the parts of `contacts` during which none of the `planned` contacts can carry data."""
    windows = merge(sorted((c.start, c.end) for c in planned if c.rate and c.confidence))
    edges = [0.0, *(time for window in windows for time in window), LAST_INSTANT]
    return tuple(
        replace(c, start=max(c.start, start), end=min(c.end, end))
        for c in contacts
        for start, end in zip(edges[::2], edges[1::2], strict=True)
        if max(c.start, start) < min(c.end, end)
    )


def _closed_pairs(
    links: Links, non_transit: frozenset[str], flooded: ContactPlanState
) -> list[tuple[str, str]]:
    """Return the links from non-transit nodes, except those to a node that they serve and that is not a router."""
    if not non_transit:
        return []
    routers = {near for near, _ in flooded.links}
    return [
        (near, far)
        for near, far in links
        if near in non_transit and (far in routers or near not in flooded.gateways.get(far, ()))
    ]


class ContactPlanManager:
    """Builds the `current` plan.

    For any one link, flooded contacts override static contacts, and static contacts override discovered and predicted
    ones, but only for the time that they cover.
    """

    def __init__(
        self,
        config: DtnConfig,
        local_nodes: tuple[str, ...],
        timers: Timers,
        flooded: Callable[[], ContactPlanState],
        static: Links,
    ) -> None:
        self._config, self._local_nodes, self._timers = config, local_nodes, timers
        self._flooded, self._static = flooded, static
        self._configs = {str(peer.node): peer for peer in config.peer}
        self._resolutions: dict[str, Resolution] = {}
        self._peers = {node: self._static_peer(config) for node, config in self._configs.items()}
        self.log = ContactLog()
        self.current = ContactPlanState()
        self._contact_started: dict[str, float] = {}
        self._predicted: list[Contact] = []
        self._overridden_until = math.inf

    @property
    def predicted_until(self) -> float:
        return min((contact.end for contact in self._predicted), default=math.inf)

    @property
    def valid_until(self) -> float:
        """When the plan must be rebuilt, even if none of its sources changes."""
        return min(self.predicted_until, self._overridden_until)

    def is_absent(self, node: str) -> bool:
        """Whether `node` can be reached only over a discovered contact, and there is none now."""
        return node not in self._contact_started and self.current.peers[node].is_discovered

    def is_only_default(self, gateway: str, node: str) -> bool:
        """Whether `gateway` gets bundles for `node` by default, and is not known to lead to it."""
        config = self._configs.get(gateway)
        is_default = config and config.default and node not in config.serves
        return bool(is_default) and gateway not in self.current.gateways.get(node, ())

    def is_space_neighbor(self, node: str) -> bool:
        """Whether `node` is a neighbor only because it is a router that we have a space link to."""
        peer = self.current.peers.get(node)
        return peer is not None and not peer.is_discovered and node not in self._configs

    def refuses_transit(self, source: str, destination: str) -> bool:
        """Whether this is a non-transit node, and a bundle is known to be neither from nor for a node that it serves.

        A source that no router advertises may be behind one of our peers, so its bundles are forwarded.
        """
        plan = self.current
        if self._config.node not in plan.non_transit:
            return False
        source, destination = (plan.aliases.get(end, end) for end in (source, destination))
        served = {self._config.node, *self._configs, *(n for peer in self._config.peer for n in peer.serves)}
        is_advertised = source in plan.gateways or source in plan.aliases.values()
        return is_advertised and served.isdisjoint((source, destination))

    def may_discover(self, node: str) -> bool:
        """Whether a session with `node` counts as a discovered contact."""
        peer = self.current.peers.get(node) or self._peers.get(node)
        return peer.is_discovered if peer else self._config.discover and node not in self._local_nodes

    def contact_started(self, node: str) -> None:
        self._contact_started.setdefault(node, self._timers.now)

    def contact_ended(self, node: str) -> bool:
        """Log the end of a discovered contact, and return whether there was one.

        The contact is not logged if the neighbor has appeared in the LSDB since it started.
        """
        start = self._contact_started.pop(node, None)
        if start is not None and start < self._timers.now and self.may_discover(node):
            us, now = self._config.node, self._timers.now
            volume = (now - start) * min(self._rate_bps(node), DATAGRAM_BPS) / 8
            self.learn(
                DiscoveredContact(*ends, start, now, volume) for ends in ((str(us), node), (node, str(us)))
            )
        return start is not None

    def set_static(self, static: Links) -> None:
        """Replace the static contacts. They apply from the next `refresh`."""
        self._static = static
        self._peers = {node: self._static_peer(config) for node, config in self._configs.items()}

    def set_resolution(self, node: str, resolution: Resolution) -> None:
        """Record the addresses of a peer's host name. They apply from the next `refresh`."""
        self._resolutions[node] = resolution
        self._peers[node] = self._static_peer(self._configs[node])

    def learn(self, contacts: Iterable[DiscoveredContact]) -> None:
        """Add past contacts to the contact log, and predict future contacts from it."""
        self.log.add(contacts)
        self._predicted = self.log.predict(self._timers.now)

    def refresh(self) -> ContactPlanState:
        """Rebuild the plan from all its sources, and return it."""
        us, flooded = self._config.node, self._flooded()
        if self.predicted_until <= self._timers.now:
            self.learn(())
        peers = {**self._permitted(flooded.peers), **self._peers}
        links: dict[tuple[str, str], tuple[Contact, ...]] = {
            (contact.source, contact.destination): (contact,) for contact in self._predicted
        }
        for node in (*self._contact_started, *(far for near, far in links if near == us)):
            if self.may_discover(node):
                peers.setdefault(node, Peer(node, "tcp", None, self._always(node), is_discovered=True))
        for node, peer in peers.items():
            if node in self._contact_started or not (peer.is_discovered or node in flooded.peers):
                links[us, node] = (self._permanent_contact(node),)
        every = self._merge(links, flooded)
        usable = {(near, far): some for (near, far), some in every.items() if near != us or far in peers}
        non_transit = flooded.non_transit.union(map(str, self._config.non_transit))
        closed = {pair: usable.pop(pair) for pair in _closed_pairs(usable, non_transit - {us}, flooded)}
        self.current = replace(
            flooded, links=usable, peers=peers, non_transit=non_transit, closed_links=closed
        )
        return self.current

    def goals(self, node: str) -> list[str]:
        """Return the nodes that a bundle for `node` may be routed to, best first."""
        configs = self._configs.items()
        return [
            self.current.aliases.get(node, node),
            *(peer for peer, config in configs if node in config.serves),
            *self.current.gateways.get(node, ()),
            *(peer for peer, config in configs if config.default),
        ]

    def _permitted(self, peers: Mapping[str, Peer]) -> Mapping[str, Peer]:
        """Where TLS is required, a neighbor cannot make us do without it by flooding only an LTP or UDP listener."""
        if not (self._config.tls and self._config.tls.required):
            return peers
        protocols = self._config.protocols | {"tcp"}
        return {node: peer for node, peer in peers.items() if peer.protocol in protocols}

    def _merge(self, unplanned: Links, flooded: ContactPlanState) -> Links:
        """Combine the sources link by link. `unplanned` holds the permanent, discovered and predicted contacts."""
        us, now = self._config.node, self._timers.now
        links = {**unplanned, **self._static}
        for pair in (pair for pair in unplanned if pair in self._static):
            # The plan is the only schedule of a configured peer, unless that peer is set to be discovered.
            config = self._configs.get(pair[1]) if pair[0] == us else None
            if config is None or config.discover:
                is_live = pair[0] == us and pair[1] in self._contact_started
                fill = _between if is_live else _after
                links[pair] += fill(unplanned[pair], self._static[pair])
        self._overridden_until = math.inf
        for pair, contacts in flooded.links.items():
            config = self._configs.get(pair[1]) if pair[0] == us else None
            if config is None and pair not in self._static:
                links[pair] = contacts
                continue
            horizon = max((contact.end for contact in contacts), default=now)
            if config and config.protocol == "tcp" and config.address:
                # The peer's own address may work without the flooded link, and TCP finds out whether it does.
                if horizon <= now:
                    links.setdefault(pair, (self._permanent_contact(pair[1]),))
                    continue
                self._overridden_until = min(self._overridden_until, horizon)
            static = () if pair in flooded.withdrawn else self._static.get(pair, ())
            later = tuple(c for c in static if c.start > max(now, horizon))
            links[pair] = contacts + later if later else contacts
        return links

    def _permanent_contact(self, node: str) -> Contact:
        delay_s = self._configs[node].delay if node in self._configs else 0.0
        return Contact(self._config.node, node, 0.0, LAST_INSTANT, delay_s, self._rate_bps(node))

    def _rate_bps(self, node: str) -> float:
        config = self._configs.get(node)
        if config and config.rate_bps:
            return config.rate_bps
        return DATAGRAM_BPS if config and config.protocol != "tcp" else UNLIMITED_BPS

    def _always(self, node: str) -> Schedule:
        delay_s = self._configs[node].delay if node in self._configs else 0.0
        return Schedule.of([(*ALWAYS[0], delay_s, Quality(self._rate_bps(node)))])

    def _static_peer(self, config: PeerConfig) -> Peer:
        us, node = self._config.node, str(config.node)
        tx_schedule = Schedule.flatten(
            (c.start, c.end, c.delay, Quality(c.rate)) for c in self._static.get((us, node), ())
        )
        address = ClaAddress(*split_endpoint(config.address)) if config.address else None
        hosts, chosen = self._resolutions.get(node, Resolution())
        return Peer(
            node,
            config.protocol,
            chosen if address and address.is_name and config.protocol != "tcp" else address,
            tx_schedule if tx_schedule.segments else self._always(node),
            merge(sorted((c.start, c.end) for c in self._static.get((node, us), ()))) or ALWAYS,
            config.version,
            config.datagram,
            is_discovered=config.discover or not config.address,
            hosts=hosts,
        )
