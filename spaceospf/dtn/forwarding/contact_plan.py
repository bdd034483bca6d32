"""Flooded, static, discovered and predicted contacts, as one plan, and how each neighbor is reached."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

from spaceospf.dtn.config import DATAGRAM_BPS, UNLIMITED_BPS, PeerConfig, Protocol
from spaceospf.dtn.context import ClaAddress, Context
from spaceospf.dtn.wire.eid import NodeId
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.errors import blame
from spaceospf.model.ids import split_endpoint
from spaceospf.model.schedule import Quality, Schedule, Window, merge, window_after
from spaceospf.model.time import LAST_INSTANT
from spaceospf.routing.cgr.opportunistic import ContactLog, DiscoveredContact
from spaceospf.routing.cgr.route_table import Links, Passageways
from spaceospf.routing.cgr.search import by_pair

ALWAYS: tuple[Window, ...] = ((0.0, LAST_INSTANT),)

_UNFORESEEN_S = 3600.0


@dataclass(frozen=True, slots=True)
class Peer:
    """A neighbor. `sending` and `hearing` say when each end can send, whether or not routing trusts the link.

    `place` is None if it cannot be called. It `is_awake` unless it should have been heard from and has not.
    """

    node: str
    protocol: Protocol
    place: ClaAddress | None
    sending: Schedule
    hearing: tuple[Window, ...] = ALWAYS
    version: int = 4
    datagram: int | None = None
    is_awake: bool = True
    is_withdrawn: bool = False
    is_discovered: bool = False

    def next_chance(self, now: float) -> float:
        """When we can next send. With no such time known, it does no harm to try now."""
        window = window_after(self.sending.windows, now)
        return max(now, window[0]) if window else now

    def can_answer(self, sent: float) -> bool:
        return window_after(self.hearing, sent + self.sending.delay_at(sent)) is not None

    def answer_due(self, sent: float, margin_s: float) -> float:
        """For what we send at `sent`. The peer must first be able to send itself (RFC 5326 6.5)."""
        delay_s = self.sending.delay_at(sent)
        window = window_after(self.hearing, sent + delay_s)
        return max(sent + delay_s, window[0] if window else sent + _UNFORESEEN_S) + delay_s * 1.01 + margin_s


@dataclass(frozen=True, slots=True)
class ContactPlanState:
    """`aliases` gives the node that a name stands for, and `gateways` the nodes that lead to one that is in no plan."""

    links: Links = field(default_factory=dict)
    passageways: Passageways = field(default_factory=dict)
    peers: Mapping[str, Peer] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    gateways: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    buffers: Mapping[str, float] = field(default_factory=dict)


def static_links(plan: ContactPlan, start: float) -> Links:
    """A plan's contacts from the instant `start`, between bundle nodes. Raises `InputError`."""
    with blame("a node of the plan"):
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


class ContactPlanManager:
    """Where two sources speak of one link, the flooded one holds, then the static, then the discovered."""

    def __init__(self, context: Context, flooded: Callable[[], ContactPlanState], static: Links) -> None:
        self._context, self._flooded, self._static = context, flooded, static
        self._configs = {str(peer.node): peer for peer in context.config.peer}
        self._peers = {node: self._static_peer(config) for node, config in self._configs.items()}
        self.log = ContactLog()
        self.current = ContactPlanState()
        self._met: dict[str, float] = {}
        self._predicted: list[Contact] = []

    @property
    def predicted_until(self) -> float:
        return min((contact.end for contact in self._predicted), default=math.inf)

    def may_discover(self, node: str) -> bool:
        peer = self.current.peers.get(node) or self._peers.get(node)
        return (
            peer.is_discovered if peer else self._context.config.discover and not self._context.is_ours(node)
        )

    def met(self, node: str) -> None:
        self._met.setdefault(node, self._context.now)

    def parted(self, node: str) -> bool:
        """Returns whether it had been met. One that has been flooded since is not logged."""
        start = self._met.pop(node, None)
        if start is not None and start < self._context.now and self.may_discover(node):
            us, now = self._context.node, self._context.now
            volume = (now - start) * min(self._rate_bps(node), DATAGRAM_BPS) / 8
            self.learn(DiscoveredContact(*ends, start, now, volume) for ends in ((us, node), (node, us)))
        return start is not None

    def learn(self, encounters: Iterable[DiscoveredContact]) -> None:
        self.log.add(encounters)
        self._predicted = self.log.predict(self._context.now)

    def refresh(self) -> ContactPlanState:
        us, flooded = self._context.node, self._flooded()
        if self.predicted_until <= self._context.now:
            self.learn(())
        peers = {**flooded.peers, **self._peers}
        links = {(contact.source, contact.destination): (contact,) for contact in self._predicted}
        for node in (*self._met, *(far for near, far in links if near == us)):
            if self.may_discover(node):
                peers.setdefault(node, Peer(node, "tcp", None, self._always(node), is_discovered=True))
        for node, peer in peers.items():
            if node in self._met or not (peer.is_discovered or node in flooded.peers):
                config = self._configs.get(node)
                delay_s = config.delay if config else 0.0
                links[us, node] = (Contact(us, node, 0.0, LAST_INSTANT, delay_s, self._rate_bps(node)),)
        every = {**links, **self._static, **flooded.links}
        usable = {(near, far): some for (near, far), some in every.items() if near != us or far in peers}
        self.current = replace(flooded, links=usable, peers=peers)
        return self.current

    def goals(self, node: str) -> list[str]:
        """The nodes that a bundle for `node` may be routed to, best first."""
        configs = self._configs.items()
        return [
            self.current.aliases.get(node, node),
            *(peer for peer, config in configs if node in config.serves),
            *self.current.gateways.get(node, ()),
            *(peer for peer, config in configs if config.default),
        ]

    def _rate_bps(self, node: str) -> float:
        config = self._configs.get(node)
        if config and config.rate_bps:
            return config.rate_bps
        return DATAGRAM_BPS if config and config.protocol != "tcp" else UNLIMITED_BPS

    def _always(self, node: str) -> Schedule:
        delay_s = self._configs[node].delay if node in self._configs else 0.0
        return Schedule.of([(*ALWAYS[0], delay_s, Quality(self._rate_bps(node)))])

    def _static_peer(self, config: PeerConfig) -> Peer:
        us, node = self._context.node, str(config.node)
        sending = Schedule.flatten(
            (c.start, c.end, c.delay, Quality(c.rate)) for c in self._static.get((us, node), ())
        )
        return Peer(
            node,
            config.protocol,
            (config.address and ClaAddress(*split_endpoint(config.address))) or None,
            sending if sending.segments else self._always(node),
            merge(sorted((c.start, c.end) for c in self._static.get((node, us), ()))) or ALWAYS,
            config.version,
            config.datagram,
            is_discovered=config.discover or not config.address,
        )
