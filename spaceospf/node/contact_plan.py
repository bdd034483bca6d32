"""Converts the space LSDBs into a contact plan for the bundle protocol agent (BPA).

It also builds the description of the local BPA that the router floods in its SR-LSA.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import quote
from weakref import WeakKeyDictionary

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.config import UNLIMITED_BPS, DtnConfig, Protocol
from spaceospf.dtn.contact_plan import ContactPlanState, Peer
from spaceospf.dtn.wire.eid import Eid, NodeId
from spaceospf.model.contact import Contact
from spaceospf.model.errors import InputError
from spaceospf.model.ids import split_endpoint
from spaceospf.model.schedule import Schedule, window_after
from spaceospf.model.weak_cache import weak_cache
from spaceospf.node.rib.topology import Topology
from spaceospf.ospf.fsm import TWO_WAY
from spaceospf.ospf.state.interfaces import LinkStatus, ScheduledLink
from spaceospf.ospf.wire.bundle_agent_tlv import BundleAgent, Listener
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, LsaKey
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa, SpaceRouterLsa
from spaceospf.routing.snapshot.inter_area import Preference, Source
from spaceospf.routing.snapshot.summaries import is_up

_CLA_RATE_FRACTION = 0.94
"""The fraction of a link's rate that the convergence-layer adapter (CLA) gets. IP headers and OSPF use the rest."""

EARLY_END_FRACTION = 1 / 6
"""How long before a link goes down the BPA stops sending, as a fraction of the guard time."""

MAX_TCP_DELAY_S = 0.5

_LinkContacts = tuple[tuple[str, str], tuple[Contact, ...]]
_SummaryContacts = tuple[str, Preference, Iterable[Contact]]


class _LsdbState(NamedTuple):
    """For each area, values that change with its SR-LSAs of routers, its summaries and its links."""

    routers: list[int]
    summaries: list[int]
    links: list[object]


def alias(name: str | None) -> str | None:
    """Return a router's name as a node ID in the dtn scheme."""
    return f"dtn://{quote(name, safe='')[:255]}/" if name else None


def advertisement(config: DtnConfig) -> BundleAgent:
    """Describe the local BPA for the router's SR-LSA."""
    listeners = []
    for listen in config.listen:
        host, port = split_endpoint(listen.address)
        address = ip_address(host)
        listeners.append(Listener(listen.protocol, port, b"" if host == "::" else address.packed))
    served = dict.fromkeys(node for peer in config.peer for node in (peer.node, *peer.serves))
    return BundleAgent(
        str(Eid.of_node(config.node)),
        tuple(listeners),
        tuple(str(Eid.of_node(n)) for n in served),
        int(config.quota),
    )


class LsdbContactSource:
    """Builds the flooded part of the contact plan each time that it is called.

    Until a router's own SR-LSA arrives, we assume that it has the same listeners as we do, and that its node
    number is its router ID.
    """

    def __init__(self, topology: Topology) -> None:
        ospf = topology.ospf
        assert ospf.bundle_agent
        self._ospf, self._topology, self._own_agent = ospf, topology, ospf.bundle_agent
        self._agents: dict[int, BundleAgent | None] = {ospf.id: self._own_agent}
        self._state, self._read_from = ContactPlanState(), _LsdbState([], [], [])
        # Most changes of the LSDB replace one LSA, so the contacts of the others are kept while no agent changes.
        self._known_links: dict[tuple[int, int], tuple[Schedule, _LinkContacts | None]] = {}
        self._known_summaries: dict[tuple[int, int, int], tuple[SummaryLsa, _SummaryContacts | None]] = {}
        # Each result lasts as long as the schedule or LSA that it came from. Memoizing `weak_cache` itself gives
        # the same three wrappers, and so the same results, to all routers that share a cache.
        cached = ospf.cache.memoized(weak_cache, 16)
        self._link_contacts = cached(_link_contacts)
        self._summary_contacts = cached(_summary_contacts)
        self._overlays = cached(_new_overlay_table)

    def __call__(self) -> ContactPlanState:
        areas, before = self._topology.areas, self._read_from
        now = _LsdbState(
            [area.database.versions[SpaceRouterLsa] for area in areas],
            [area.database.versions[SummaryLsa] for area in areas],
            [self._topology.links_state(area) for area in areas],
        )
        agents, state = self._agents, self._state
        if (now.routers, now.summaries) != (before.routers, before.summaries):
            state = self._with_routers(state)
        if has_new_agents := agents != self._agents:
            self._known_links, self._known_summaries = {}, {}
        if has_new_agents or now.links != before.links:
            state = replace(state, links=self._links(), withdrawn=self._withdrawn())
        if has_new_agents or now.summaries != before.summaries:
            state = replace(state, passageways=self._passageways())
        self._state, self._read_from = state, now
        return replace(state, peers=self._peers())

    def _with_routers(self, state: ContactPlanState) -> ContactPlanState:
        """Read the routers' bundle agents, and update what the plan says of each node."""
        routers = self._topology.routers()
        self._agents = {router_id: lsa.bundle_agent for router_id, lsa in routers.items()}
        self._agents[self._ospf.id] = self._own_agent
        aliases, gateways, buffers = {}, defaultdict(list), {}
        for router_id, lsa in sorted(routers.items(), reverse=True):
            if lsa.bundle_agent and (node := self._node(router_id)):
                aliases[alias(lsa.name) or node] = node
                if lsa.bundle_agent.buffer is not None:
                    buffers[node] = lsa.bundle_agent.buffer
                for served in filter(None, map(_parse_node_id, lsa.bundle_agent.serves)):
                    gateways[served].append(node)
        return replace(
            state,
            aliases=aliases,
            gateways={served: tuple(nodes) for served, nodes in gateways.items()},
            buffers=buffers,
            non_transit=frozenset(filter(None, map(self._node, self._topology.non_transit()))),
        )

    def _peers(self) -> dict[str, Peer]:
        # A link appears once for each area that both its ends are in. The most usable one sorts last and
        # wins.
        links = sorted(
            self._ospf.links(),
            key=lambda link: (link.status is LinkStatus.ADVERTISED, bool(link.tx_schedule.segments)),
        )
        last_links = {link.neighbor.id: link for link in links}
        return {peer.node: peer for link in last_links.values() if (peer := self._peer(link))}

    def _agent(self, router_id: int) -> BundleAgent | None:
        if router_id in self._agents:
            return self._agents[router_id]
        listeners = tuple(listener for listener in self._own_agent.listeners if not listener.address)
        return (
            BundleAgent(f"ipn:{router_id}.0", listeners)
            if f"ipn:{router_id}.0" != self._own_agent.node
            else None
        )

    def _node(self, router_id: int) -> str | None:
        agent = self._agent(router_id)
        return _parse_node_id(agent.node) if agent else None

    def _links(self) -> dict[tuple[str, str], tuple[Contact, ...]]:
        schedules: dict[tuple[int, int], Schedule] = {}
        for area in self._topology.areas:
            for pair, schedule in self._topology.link_schedules(area):
                schedules[pair] = self._overlay(schedules[pair], schedule) if pair in schedules else schedule
        links = {}
        before, self._known_links = self._known_links, {}
        for pair, schedule in schedules.items():
            if (known := before.get(pair)) is None or known[0] is not schedule:
                known = schedule, self._read_link(*pair, schedule)
            self._known_links[pair] = known
            if found := known[1]:
                links[found[0]] = found[1]
        return links

    def _read_link(self, a: int, b: int, schedule: Schedule) -> _LinkContacts | None:
        from_node, to_node = self._node(a), self._node(b)
        if not (from_node and to_node and self._listener(a, b, schedule)):
            return None
        margin_s = self._ospf.margins.guard_s * EARLY_END_FRACTION
        return (from_node, to_node), self._link_contacts(schedule, from_node, to_node, margin_s)

    def _withdrawn(self) -> frozenset[tuple[str, str]]:
        """Return both directions of each link that either end has withdrawn."""
        pairs = set()
        for area in self._topology.areas:
            for key, lsa in area.database.contents(SpaceLinkLsa):
                if lsa.withdrawn and (a := self._node(key.adv_router)) and (b := self._node(key.ls_id)):
                    pairs |= {(a, b), (b, a)}
        return frozenset(pairs)

    def _overlay(self, one: Schedule, other: Schedule) -> Schedule:
        """Combine the schedules that two areas have for the same link."""
        known = self._overlays(one)
        return known.get(other) or known.setdefault(other, one.over(other))

    def _passageways(self) -> dict[str, tuple[tuple[Contact, ...], ...]]:
        """Return the contacts from ABRs to each node in another area, grouped by route preference.

        The groups have the same order as for IP routes. That order prevents loops in both cases.
        """
        found: dict[str, dict[Preference, list[Contact]]] = defaultdict(lambda: defaultdict(list))
        before, self._known_summaries = self._known_summaries, {}
        for area in self._topology.areas:
            for abr, destination, summary in self._topology.summaries(area):
                key = area.id, abr, destination
                known = before.get(key)
                if known is None or known[0] is not summary:
                    known = summary, self._read_summary(*key, summary)
                self._known_summaries[key] = known
                if known[1]:
                    to_node, preference, contacts = known[1]
                    found[to_node][preference] += contacts
        return {
            destination: tuple(tuple(groups[preference]) for preference in sorted(groups))
            for destination, groups in found.items()
        }

    def _read_summary(
        self, area: int, abr: int, destination: int, summary: SummaryLsa
    ) -> _SummaryContacts | None:
        if not ((from_node := self._node(abr)) and (to_node := self._node(destination))):
            return None
        preference = Preference.of(Source.OUTSIDE if summary.is_outside else Source.BELOW, area)
        return to_node, preference, self._summary_contacts(summary, from_node, to_node)

    def _listener(self, sender: int, receiver: int, schedule: Schedule) -> Listener | None:
        """Choose the receiver's best listener for a link.

        Every BPA can send with every CLA, but LTP needs an ipn node number at both ends.
        """
        from_node, to_node = self._agent(sender), self._agent(receiver)
        if not (from_node and to_node):
            return None
        is_short = schedule.delay_at(self._ospf.timers.now) <= MAX_TCP_DELAY_S
        order = ["tcp", "ltp", "udp"] if is_short else ["ltp", "udp", "tcp"]
        if not from_node.node[:4] == to_node.node[:4] == "ipn:":
            order.remove("ltp")
        return next(
            (each for protocol in order for each in to_node.listeners if each.protocol == protocol), None
        )

    def _peer(self, link: ScheduledLink) -> Peer | None:
        ospf, neighbor = self._ospf, link.neighbor
        node, listener = self._node(neighbor.id), self._listener(ospf.id, neighbor.id, link.tx_schedule)
        if not (node and listener):
            return None
        interface = neighbor.interface
        neighbor_lsa = interface.area.database.content(
            LsaKey(SPACE_ROUTER, ospf.id, neighbor.id), SpaceLinkLsa
        )
        on_link = neighbor.address or self._topology.neighbor_address(neighbor)
        host = split_endpoint(on_link)[0] if on_link and interface.config.listen else on_link
        if any(listener.address):
            host = str(ip_address(listener.address))
        window = window_after(link.two_way_windows, ospf.timers.now)
        protocol: Protocol = listener.protocol  # type: ignore[assignment]
        return Peer(
            node,
            protocol,
            ClaAddress(host, listener.port, interface.name if _is_link_local(host) else "") if host else None,
            link.tx_schedule,
            link.rx_windows,
            datagram=None if protocol == "udp" else interface.mtu - 48,
            is_awake=neighbor.config.directed
            or neighbor.state in TWO_WAY
            or not window
            or not link.rx_windows,
            is_withdrawn=link.status is LinkStatus.WITHDRAWN or bool(neighbor_lsa and neighbor_lsa.withdrawn),
        )


@lru_cache(maxsize=4096)
def _parse_node_id(node_id: str) -> str | None:
    with suppress(InputError):
        return str(NodeId.parse(node_id))
    return None


@lru_cache(maxsize=1024)
def _is_link_local(host: str) -> bool:
    return ip_address(host).is_link_local


def _new_overlay_table(_: Schedule) -> WeakKeyDictionary[Schedule, Schedule]:
    """Make the table that holds the results of combining one schedule with others."""
    return WeakKeyDictionary()


def _link_contacts(schedule: Schedule, from_node: str, to_node: str, margin_s: float) -> tuple[Contact, ...]:
    """Convert a schedule into one contact for each pass, with the longest delay of that pass.

    A bundle then does not have to fit within one tuple of the SR-LSA. Each pass ends a little early, because
    a frame that is in flight when the link goes down is lost.
    """
    contacts: list[Contact] = []
    first_delay = 0.0
    for start, end, delay, quality in schedule.segments:
        rate, last = quality.rate_bps * _CLA_RATE_FRACTION, contacts[-1] if contacts else None
        if last and (last.end, last.rate) == (start, rate) and abs(delay - first_delay) <= 0.25 + delay / 100:
            contacts[-1] = replace(last, end=end, delay=max(last.delay, delay))
        else:
            contacts.append(Contact(from_node, to_node, start, end, first_delay := delay, rate))
    early = {end: end - min(margin_s, (end - start) / 20) for start, end in schedule.windows}
    cut = (replace(contact, end=early.get(contact.end, contact.end)) for contact in contacts)
    return tuple(contact for contact in cut if contact.start < contact.end)


def _summary_contacts(summary: SummaryLsa, from_node: str, to_node: str) -> Iterable[Contact]:
    """Convert a summary into contacts of unlimited rate. A summary gives no volume; the ABR plans that itself."""
    spans = (
        *(interval[:3] for interval in summary.reaches if is_up(interval)),
        *(s[:3] for s in summary.staged.segments),
    )
    return tuple(Contact(from_node, to_node, start, end, delay, UNLIMITED_BPS) for start, end, delay in spans)
