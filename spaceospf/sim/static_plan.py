"""The `plan` and the `peer` tables of routers that route bundles by a static contact plan."""

import logging
from collections import defaultdict
from dataclasses import replace
from typing import Literal

from msgspec import structs

from spaceospf.dtn.config import PORTS, PeerAddress, PeerConfig
from spaceospf.dtn.wire.eid import NodeId
from spaceospf.model.contact import Contact
from spaceospf.node.config import RouterConfig
from spaceospf.routing.cgr.route_table import Links
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.scenario.schema import DtnTable

log = logging.getLogger(__name__)

ContactSource = Literal["flooded", "static", "both"]
"""Where routers get their contacts: from OSPF, from a static plan while OSPF is off, or from both."""


def for_contact_source(scenario: Scenario, source: ContactSource) -> Scenario:
    """Enable the bundle agents that a static plan needs, and remove the IP flows if OSPF is off."""
    if source == "flooded":
        return scenario
    flows = tuple(flow for flow in scenario.flows if source == "both" or flow.kind != "ip")
    if len(flows) < len(scenario.flows):
        log.warning("%s: `--contacts static` turns OSPF off, so the IP flows are left out", scenario.name)
    return replace(scenario, flows=flows, dtn=scenario.dtn or DtnTable())


class StaticPlan:
    """The contacts that a scenario would have without its faults. The plan goes on listing a dead neighbor."""

    def __init__(self, scenario: Scenario, keeps_ospf: bool) -> None:
        assert scenario.dtn
        self._scenario, self._protocol, self._keeps_ospf = scenario, scenario.dtn.protocol, keeps_ospf
        self.links = _contacts(scenario)

    def configure(self, spec: RouterSpec, config: RouterConfig) -> RouterConfig:
        """Add a peer for each router that the plan lets this one send to."""
        if not config.dtn:
            return config
        peers = tuple(
            PeerConfig(
                node=NodeId(other.number),
                protocol=self._protocol,
                address=PeerAddress(f"[{other.link_local}]:{PORTS[self._protocol]}"),
            )
            for other in self._scenario.routers.values()
            if (str(spec.number), str(other.number)) in self.links
        )
        interfaces = config.interface if self._keeps_ospf else ()
        non_transit = tuple(map(NodeId, sorted(self._scenario.non_transit)))
        dtn = structs.replace(config.dtn, peer=peers, non_transit=non_transit)
        return structs.replace(config, dtn=dtn, interface=interfaces)


def _contacts(scenario: Scenario) -> Links:
    found: dict[tuple[str, str], list[Contact]] = defaultdict(list)
    rates_bps = {}
    for link in scenario.links:
        ends = (str(link.a.number), str(link.b.number))
        for backward, pair in enumerate((ends, (ends[1], ends[0]))):
            if link.planned:
                for start, end, delay_s, quality in link.planned[backward].segments:
                    found[pair].append(Contact(*pair, start, end, delay_s, quality.rate_bps))
            else:
                rates_bps[pair] = link.qualities[backward].rate_bps
    predicted = ChannelModel(replace(scenario, faults=()))
    for contact in predicted.contacts(scenario.start, scenario.end + scenario.arrival_wait_s):
        if (pair := (contact.source, contact.destination)) in rates_bps:
            found[pair].append(replace(contact, rate=rates_bps[pair]))
    return {pair: tuple(contacts) for pair, contacts in found.items()}
