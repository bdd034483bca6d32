"""Builds the flows and faults of a scenario."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from spaceospf.model.errors import InputError, error_context
from spaceospf.scenario.limits import FULL_FRAME_BYTES, PROBE_BYTES
from spaceospf.scenario.model import Colony, Fault, Flow, Link, RouterSpec
from spaceospf.scenario.names import find, find_pair, format_names
from spaceospf.scenario.schema import MAX_PER_SECOND, MIN_PER_SECOND, DtnTable, ScenarioFile

log = logging.getLogger(__name__)


def build_flows(
    name: str, file: ScenarioFile, start: float, routers: Mapping[str, RouterSpec], colonies: Sequence[Colony]
) -> tuple[Flow, ...]:
    hosts = {colony.host.name: colony.host for colony in colonies}
    endpoints = {**routers, **{colony.host.name: colony.site for colony in colonies}}
    flows = []
    for index, table in enumerate(file.flow):
        key = f"{name}: flow[{index}]"
        with error_context(f"{key}.from"):
            find(endpoints, table.source)
        with error_context(f"{key}.to"):
            source, destination = find_pair(endpoints, table.source, table.destination)
            if source is destination:
                raise InputError(
                    f'both ends are at "{destination.name}", so nothing would cross space; name another'
                )
        if destination.is_hidden_from(source):
            log.warning(
                "%s: %s is not advertised to %s, so nothing will arrive", key, destination.name, source.name
            )
        behind = (hosts.get(str(table.source)), hosts.get(str(table.destination)))
        if table.kind == "bundle" and any(behind):
            raise InputError(
                f'{key}.kind: a colony\'s host has no bundle agent; write "ip", or name its site'
            )
        for colony in colonies:
            if table.ipv4 and colony.host in behind and not colony.ipv4:
                raise InputError(
                    f'{key}.ipv4: "{colony.host.name}" has no IPv4 address; add `ipv4 = true` to its [[colony]]'
                )
        flow = Flow(
            source,
            destination,
            table.kind,
            float(table.per_second),
            count=table.count or math.inf,
            options=table.options,
            ipv4=table.ipv4,
        )
        packet_bytes = FULL_FRAME_BYTES if table.rate_bps else PROBE_BYTES
        size = int(table.size or (packet_bytes if table.kind == "ip" else flow.size))
        if table.rate_bps:
            flow = replace(flow, per_second=table.rate_bps / (8 * size))
            if not MIN_PER_SECOND <= flow.per_second <= MAX_PER_SECOND:
                limits = f"{MIN_PER_SECOND * 8 * size:g} to {MAX_PER_SECOND * 8 * size:g}"
                raise InputError(
                    f"{key}.rate_bps: is out of range for a size of {size} bytes; write {limits}"
                )
        if table.kind == "bundle" and size + 200 > (file.dtn or DtnTable()).max_memory_bytes:
            raise InputError(
                f"{key}.size: exceeds dtn.largest_bundle once headers are added; reduce it, or raise that limit"
            )
        flows.append(replace(flow, at=start + (table.at or 0.0), size=size, hosts=behind))
    return tuple(flows)


def build_faults(
    name: str, file: ScenarioFile, start: float, routers: Mapping[str, RouterSpec], links: Sequence[Link]
) -> tuple[Fault, ...]:
    pairs = {frozenset((link.a.number, link.b.number)) for link in links}
    faults = []
    for index, table in enumerate(file.fault):
        with error_context(f"{name}: fault[{index}].{'link' if table.link else 'router'}"):
            ends = find_pair(routers, *table.link) if table.link else (find(routers, str(table.router)),)
            numbers = frozenset(spec.number for spec in ends)
            if table.link and numbers not in pairs:
                linked = [m.name for m in routers.values() if {ends[0].number, m.number} in pairs]
                raise InputError(
                    f'there is no such link; "{ends[0].name}" links to {format_names(linked) or "nothing"}'
                )
        faults.append(Fault(numbers, start + table.at, start + (table.until or math.inf)))
    return tuple(faults)
