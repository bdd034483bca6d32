"""The link-state database as a bundle agent's contact plan, and what the router floods about that agent."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from ipaddress import ip_address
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
from spaceospf.node.rib import topology
from spaceospf.ospf.fsm import TWO_WAY
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.space.scheduled_link import ScheduledLink, Status
from spaceospf.ospf.wire.bundle_agent_tlv import BundleAgent, Listener
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa
from spaceospf.routing.snapshot.inter_area import Preference, Source
from spaceospf.routing.snapshot.summaries import is_up

SHARE = 0.94
"""Of a link's rate, what a convergence layer gets. The rest is for the IP headers under it, and for OSPF."""

EARLY_END = 1 / 6
"""Of the guard time, how long before a link sets that bundles stop."""

MAX_TCP_DELAY_S = 0.5


def alias(name: str | None) -> str | None:
    """A router's name as a node of the dtn scheme."""
    return f"dtn://{quote(name, safe='')[:255]}/" if name else None


def advertisement(config: DtnConfig) -> BundleAgent:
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
    """A router whose own SR-LSA has not come yet is taken to be like us, with its router ID as its node number."""

    def __init__(self, router: OspfInstance) -> None:
        assert router.bundle_agent
        self._router, self._ours = router, router.bundle_agent
        self._agents: dict[int, BundleAgent | None] = {}

    def __call__(self) -> ContactPlanState:
        directory = topology.directory(self._router)
        self._agents = {number: about.bundle_agent for number, about in directory.items()}
        self._agents[self._router.id] = self._ours
        aliases, gateways, buffers = {}, defaultdict(list), {}
        for number, about in sorted(directory.items(), reverse=True):
            if about.bundle_agent and (node := self._node(number)):
                aliases[alias(about.name) or node] = node
                if about.bundle_agent.buffer is not None:
                    buffers[node] = about.bundle_agent.buffer
                for served in filter(None, map(_parse, about.bundle_agent.serves)):
                    gateways[served].append(node)
        # A link is in each area that its ends share, and the one that routing trusts most comes last.
        links = sorted(
            self._router.links(),
            key=lambda link: (link.status is Status.ADVERTISED, bool(link.sending.segments)),
        )
        peers = {peer.node: peer for link in links if (peer := self._peer(link))}
        return ContactPlanState(
            self._links(),
            self._passageways(),
            peers,
            aliases,
            {k: tuple(v) for k, v in gateways.items()},
            buffers,
        )

    def _agent(self, router: int) -> BundleAgent | None:
        if router in self._agents:
            return self._agents[router]
        listeners = tuple(listener for listener in self._ours.listeners if not listener.address)
        return BundleAgent(f"ipn:{router}.0", listeners) if f"ipn:{router}.0" != self._ours.node else None

    def _node(self, router: int) -> str | None:
        agent = self._agent(router)
        return _parse(agent.node) if agent else None

    def _links(self) -> dict[tuple[str, str], tuple[Contact, ...]]:
        schedules: dict[tuple[int, int], Schedule] = {}
        for area in topology.space_areas(self._router):
            for pair, schedule in topology.link_schedules(area):
                schedules[pair] = _either(schedules[pair], schedule) if pair in schedules else schedule
        links = {}
        for (a, b), schedule in schedules.items():
            near, far = self._node(a), self._node(b)
            if near and far and self._listener(a, b, schedule):
                links[near, far] = _contacts(schedule, near, far, self._router.margins.guard_s * EARLY_END)
        return links

    def _passageways(self) -> dict[str, tuple[tuple[Contact, ...], ...]]:
        """Groups follow the layers that kernel routes do, which is what keeps both from looping."""
        found: dict[str, dict[Preference, list[Contact]]] = defaultdict(lambda: defaultdict(list))
        for area in topology.space_areas(self._router):
            for border, destination, summary in topology.summaries(area):
                if (near := self._node(border)) and (far := self._node(destination)):
                    layer = Preference.of(Source.OUTSIDE if summary.is_outside else Source.BELOW, area.id)
                    found[far][layer] += _onward(summary, near, far)
        return {
            goal: tuple(tuple(layers[layer]) for layer in sorted(layers)) for goal, layers in found.items()
        }

    def _listener(self, sender: int, receiver: int, schedule: Schedule) -> Listener | None:
        """The receiver's best. Any agent can send by any layer, but LTP needs both ends numbered."""
        near, far = self._agent(sender), self._agent(receiver)
        if not (near and far):
            return None
        is_short = schedule.delay_at(self._router.timers.now) <= MAX_TCP_DELAY_S
        order = ["tcp", "ltp", "udp"] if is_short else ["ltp", "udp", "tcp"]
        if not near.node[:4] == far.node[:4] == "ipn:":
            order.remove("ltp")
        return next((each for protocol in order for each in far.listeners if each.protocol == protocol), None)

    def _peer(self, link: ScheduledLink) -> Peer | None:
        router, neighbor = self._router, link.neighbor
        node, listener = self._node(neighbor.id), self._listener(router.id, neighbor.id, link.sending)
        if not (node and listener):
            return None
        interface = neighbor.interface
        theirs = interface.area.database.content((SPACE_ROUTER, router.id, neighbor.id), SpaceLinkLsa)
        on_link = neighbor.address or (theirs and theirs.address)
        host = split_endpoint(on_link)[0] if on_link and interface.config.listen else on_link
        if any(listener.address):
            host = str(ip_address(listener.address))
        view = window_after(link.views, router.timers.now)
        protocol: Protocol = listener.protocol  # type: ignore[assignment]
        return Peer(
            node,
            protocol,
            ClaAddress(host, listener.port, interface.name if ip_address(host).is_link_local else "")
            if host
            else None,
            link.sending,
            link.hearing,
            datagram=None if protocol == "udp" else interface.mtu - 48,
            is_awake=neighbor.config.directed or neighbor.state in TWO_WAY or not view or not link.hearing,
            is_withdrawn=link.status is Status.WITHDRAWN or bool(theirs and theirs.withdrawn),
        )


@lru_cache(maxsize=4096)
def _parse(node_id: str) -> str | None:
    with suppress(InputError):
        return str(NodeId.parse(node_id))
    return None


def _either(one: Schedule, other: Schedule) -> Schedule:
    known = _laid_over(one)
    return known.get(other) or known.setdefault(other, one.over(other))


@weak_cache
def _laid_over(_: Schedule) -> WeakKeyDictionary[Schedule, Schedule]:
    return WeakKeyDictionary()


@weak_cache
def _contacts(schedule: Schedule, near: str, far: str, margin_s: float) -> tuple[Contact, ...]:
    """One contact for each pass, with its longest delay, so that a bundle need not fit within one tuple.

    Each ends a little early, since a frame that is on its way when a link sets is lost.
    """
    contacts: list[Contact] = []
    first_delay = 0.0
    for start, end, delay, quality in schedule.segments:
        rate, last = quality.rate_bps * SHARE, contacts[-1] if contacts else None
        if last and (last.end, last.rate) == (start, rate) and abs(delay - first_delay) <= 0.25 + delay / 100:
            contacts[-1] = replace(last, end=end, delay=max(last.delay, delay))
        else:
            contacts.append(Contact(near, far, start, end, first_delay := delay, rate))
    early = {end: end - min(margin_s, (end - start) / 20) for start, end in schedule.windows}
    cut = (replace(contact, end=early.get(contact.end, contact.end)) for contact in contacts)
    return tuple(contact for contact in cut if contact.start < contact.end)


@weak_cache
def _onward(summary: SummaryLsa, near: str, far: str) -> Iterable[Contact]:
    """A summary gives no volume, which is the passageway's to plan."""
    spans = (
        *(reach[:3] for reach in summary.reaches if is_up(reach)),
        *(s[:3] for s in summary.staged.segments),
    )
    return tuple(Contact(near, far, start, end, delay, UNLIMITED_BPS) for start, end, delay in spans)
