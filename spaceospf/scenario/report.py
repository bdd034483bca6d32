"""Turns probes and counters into the report of a run. The simulator and the lab count in the same way."""

import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spaceospf.model.contact import ticks
from spaceospf.model.schedule import overlap
from spaceospf.node.contact_plan import EARLY_END_FRACTION
from spaceospf.routing.cgr.search import ContactGraph
from spaceospf.scenario.channel_model import ChannelModel, History
from spaceospf.scenario.model import Flow, Scenario
from spaceospf.scenario.paths.stretch import stretches
from spaceospf.scenario.transmitter import LinkStats

_MAX_WARM_UP_S = 30.0
_GAPS_LISTED = 20


class Probes:
    """The send time and the delay of each probe of one flow. The delay is NaN until the probe arrives.

    `refused` counts the bundles that were not sent because their source had no storage for them. In a flow
    with a deadline, `promises` holds the promised arrival time by probe number, and only those probes were
    sent. `congested` and `corrupted` hold the numbers of the probes that a full queue dropped, and of those
    that were lost to a link's error rate.
    """

    def __init__(self) -> None:
        self.times = array("d")
        self.delays = array("d")
        self.arrivals = self.refused = 0
        self.promises: dict[int, float] = {}
        self.congested: set[int] = set()
        self.corrupted: set[int] = set()

    def sent(self, time: float) -> int:
        """Record a new probe, and return its number."""
        self.times.append(time)
        self.delays.append(math.nan)
        return len(self.times) - 1

    def arrived(self, number: int, time: float) -> None:
        self.delays[number] = time - self.times[number]
        self.arrivals += 1

    def dropped_by_congestion(self, number: int) -> None:
        self.congested.add(number)

    def dropped_by_error(self, number: int) -> None:
        self.corrupted.add(number)

    def remove_last(self) -> None:
        """Remove the latest probe, because sending it failed. It is kept if it has arrived nevertheless."""
        if math.isnan(self.delays[-1]):
            del self.times[-1], self.delays[-1]


class CounterTotals:
    """The counters of each router, accumulated across its restarts."""

    def __init__(self) -> None:
        self._routers: dict[int, Counter[str]] = {}

    def add(self, number: int, counters: Mapping[str, int]) -> None:
        self._routers.setdefault(number, Counter()).update(counters)

    def subtract(self, number: int, counters: Mapping[str, int], names: Iterable[str]) -> None:
        self._routers.setdefault(number, Counter()).subtract({name: counters.get(name, 0) for name in names})

    def of(self, number: int) -> Counter[str]:
        return self._routers.get(number, Counter())

    def total(self, name: str) -> int:
        return sum(counters[name] for counters in self._routers.values())

    def maximum(self, name: str) -> int:
        return max((counters[name] for counters in self._routers.values()), default=0)


SINCE_CONVERGENCE = ("route_updates", "routes_changed", "late_route_changes", "flooding_bytes_sent")
"""The counters that a report counts only from the time of convergence."""


_BUNDLE_COUNTERS = {
    "held": "bundles_held",
    "forwarded": "bundles_forwarded",
    "fragments": "bundle_fragments_cut",
    "duplicates": "bundles_duplicate",
    "expired": "dropped_bundle_lifetime_expired",
    "bytes": "bundle_bytes_sent",
    "bytes_retransmitted": "ltp_bytes_retransmitted",
}


_DIFFUSION_COUNTERS = (
    "readings_sent",
    "interest_bytes",
    "data_bytes",
    "ack_bytes",
    "beacon_bytes",
    "bundle_bytes",
)


def report(
    scenario: Scenario,
    channel_model: ChannelModel,
    converged_at: float | None,
    probes: Sequence[Probes],
    totals: CounterTotals,
    link_stats: Mapping[tuple[int, int], LinkStats] | None = None,
    modeled_delays: Sequence[bytes] = (),
) -> dict[str, Any]:
    """Return the report of a run. docs/reference/commands.md explains each field.

    `link_stats` holds the counters of the links from convergence to the end, by sender and receiver.
    `modeled_delays` holds an array of doubles for each flow, if the delays of `probes` include the time of a lab.
    """
    packets = (p for flow, p in zip(scenario.flows, probes, strict=True) if flow.kind == "ip")
    flight_s = max((float(np.nanmax(np.append(p.delays, 0.0))) for p in packets), default=0.0)
    history = channel_model.history(scenario.start, scenario.end + flight_s + 1)
    first = math.inf if converged_at is None else converged_at
    delays = [np.frombuffer(each) for each in modeled_delays or [bytes(each.delays) for each in probes]]
    packets_of = {
        index: (flow, np.array(probes[index].times), delays[index])
        for index, flow in enumerate(scenario.flows)
        if flow.kind == "ip"
    }
    stretch = dict(
        zip(packets_of, stretches(channel_model.links, history, list(packets_of.values())), strict=True)
    )
    return {
        "routers": len(scenario.routers),
        "duration": scenario.duration_s,
        "converged_after": None if converged_at is None else round(converged_at - scenario.start, 3),
        "handovers": sum(first <= time < scenario.end for time in history.handover_times),
        "flows": [
            _ip_flow(flow, flow_probes, history, scenario.start) | {"stretch": stretch[index]}
            if flow.kind == "ip"
            else _bundle_flow(flow, flow_probes, scenario, channel_model) | {"stretch": None}
            for index, (flow, flow_probes) in enumerate(zip(scenario.flows, probes, strict=True))
        ],
        "links": link_report(
            scenario, channel_model, history, converged_at or scenario.start, link_stats or {}
        ),
        "routing": {
            "updates": totals.maximum("route_updates"),
            "changed_paths": totals.total("routes_changed"),
        },
        "control": {
            "bytes": totals.total("bytes_sent"),
            "hello_bytes": totals.total("hello_bytes_sent"),
            "steady_flooding_bytes": totals.total("flooding_bytes_sent"),
            "packets": totals.total("packets_sent"),
            "lsas_originated": totals.total("lsas_originated"),
            "lsas_retransmitted": totals.total("lsas_retransmitted"),
            "exchanges": totals.total("exchanges"),
            "links_withdrawn": totals.total("links_withdrawn"),
        },
        **(
            {"bundles": {name: totals.total(counter) for name, counter in _BUNDLE_COUNTERS.items()}}
            if scenario.dtn
            else {}
        ),
    }


def link_report(
    scenario: Scenario,
    channel_model: ChannelModel,
    history: History,
    since: float,
    link_stats: Mapping[tuple[int, int], LinkStats],
) -> list[dict[str, Any]]:
    """Return the report's `links`: each limited direction that was offered a frame between `since` and the end."""
    names, links = {spec.number: name for name, spec in scenario.routers.items()}, []
    for (a, b), stats in sorted(link_stats.items()):
        if (a, b) not in channel_model.limited or stats == LinkStats():
            continue
        pair, direction = (min(a, b), max(a, b)), channel_model.link_directions[a][b]
        up = history.up[pair]
        if direction is not channel_model.link_directions[b][a]:
            up = overlap(direction.in_view(since, scenario.end), channel_model.working[pair])
        up_s = sum(end - start for start, end in overlap(up, [(since, scenario.end)]))
        # The rate of a planned link can change, so its mean over the frames that were sent is reported.
        rate_bps = channel_model.link_limits(a, b, since)[0].rate_bps
        if channel_model.limited[a, b][1] and stats.busy_s > 0:
            rate_bps = round(stats.bytes_sent * 8 / stats.busy_s, 3)
        links.append(
            {
                "from": names[a],
                "to": names[b],
                "rate_bps": rate_bps if rate_bps < math.inf else None,
                "bytes": stats.bytes_sent,
                "utilization": round(min(1.0, stats.busy_s / up_s), 6) if up_s else 0.0,
                "drops": stats.dropped_queue_full + stats.dropped_error + stats.dropped_link_down,
                "dropped_queue_full": stats.dropped_queue_full,
                "dropped_error": stats.dropped_error,
                "dropped_link_down": stats.dropped_link_down,
            }
        )
    return links


def query_report(
    scenario: Scenario, answers: Sequence[Sequence[dict[str, Any]]], totals: CounterTotals
) -> dict[str, Any]:
    """Return the report's fields for queries. An answer that arrives after the end of the run is not counted."""
    queries = []
    for query, received in zip(scenario.queries, answers, strict=True):
        results = [
            each | {key: round(each[key] - scenario.start, 3) for key in ("time", "arrived")}
            for each in received
            if each.get("arrived", math.inf) <= scenario.end
        ]
        error = next((each["error"] for each in received if "error" in each), None)
        fields = {"from": query.source.name, "ask": query.text, "answers": len(results)}
        queries.append(fields | {"results": results, "error": error})
    counters = {name: totals.total(f"diffusion_{name}") for name in _DIFFUSION_COUNTERS}
    return {"queries": queries} | ({"diffusion": counters} if scenario.surface_nodes else {})


def _unexplained(probes: Probes) -> list[int]:
    """Return the numbers of the probes that did not arrive, other than those that a link's limits dropped."""
    missing = np.flatnonzero(np.isnan(np.array(probes.delays))).tolist()
    return [number for number in missing if number not in probes.congested and number not in probes.corrupted]


def _ip_flow(flow: Flow, probes: Probes, history: History, start: float) -> dict[str, Any]:
    ends = (flow.source.number, flow.destination.number)
    times, delays = np.array(probes.times), np.array(probes.delays)
    arrived = ~np.isnan(delays)
    flight_s = float(delays[arrived].max(initial=0.0))
    # A probe counts as lost only if a path existed for the whole time that it would have been in flight.
    missing = _unexplained(probes)
    lost = [i for i in missing if history.has_path(*ends, times[i], times[i] + flight_s)]
    without_path = len(missing) - len(lost)

    # A router that is out of view at the start forms its first adjacency when it comes into view. Probes that
    # are lost during this cold start are counted separately.
    warm_up = 0
    if lost and arrived.any() and not history.has_path(*ends, times[0], times[0]):
        first_arrival = int(np.argmax(arrived))
        if times[first_arrival] - times[lost[0]] <= _MAX_WARM_UP_S + 4 * flight_s:
            warm_up = sum(index < first_arrival for index in lost)
    return _summary(flow, probes, lost[warm_up:], without_path, warm_up, start)


def _bundle_flow(
    flow: Flow, probes: Probes, scenario: Scenario, channel_model: ChannelModel
) -> dict[str, Any]:
    """Summarize a bundle flow.

    A missing bundle counts as lost if a sequence of contacts could have delivered it before the end of the
    run. The last moments of each contact are excluded, because a BPA does not send in them.
    """
    promised = {}
    if "deadline" in flow.options:
        requested, probes = probes, Probes()
        for number in sorted(requested.promises):
            probes.arrived(
                probes.sent(requested.times[number]), requested.times[number] + requested.delays[number]
            )
        probes.refused = len(requested.times) - len(requested.promises)
        kept = sum(requested.times[n] + requested.delays[n] <= by for n, by in requested.promises.items())
        promised = {"promised": len(requested.promises), "on_time": kept}
    missing = _unexplained(probes)
    margin_s = scenario.routing.guard * EARLY_END_FRACTION
    contacts = channel_model.contacts(scenario.start, scenario.end + margin_s) if missing else ()
    closed = {str(number) for number in scenario.non_transit - {flow.source.number}}
    contacts = (c for c in contacts if c.source not in closed)
    graph = ContactGraph(replace(c, end=c.end - margin_s) for c in contacts if c.start < c.end - margin_s)
    ends = (str(flow.source.number), str(flow.destination.number))
    had_path = bisect_left(missing, True, key=lambda i: graph.search(*ends, ticks(probes.times[i])) is None)
    fields = _summary(flow, probes, missing[:had_path], len(missing) - had_path, 0, scenario.start)
    return fields | {"refused": probes.refused} | promised


def _summary(
    flow: Flow, probes: Probes, lost: list[int], without_path: int, warm_up: int, start: float
) -> dict[str, Any]:
    times, delays = np.array(probes.times), np.array(probes.delays)
    arrived = ~np.isnan(delays)
    runs = np.split(times[lost], np.flatnonzero(np.diff(lost) > 1) + 1) if lost else []
    spacing_s = float(np.median(np.diff(times))) if times.size > 1 else 0.0
    gaps = [(round(float(run[0]) - start, 3), round(float(run[-1] - run[0]) + spacing_s, 3)) for run in runs]
    seen, missing = delays[arrived], set(np.flatnonzero(~arrived).tolist())
    summary = {"min": seen.min(), "mean": seen.mean(), "max": seen.max()} if seen.size else {}
    return {
        "from": flow.ends[0].name,
        "to": flow.ends[1].name,
        "kind": flow.kind,
        "ipv4": flow.ipv4,
        "sent": int(times.size) - warm_up,
        "delivered": int(arrived.sum()),
        "lost_without_path": without_path,
        "lost": len(lost),
        "lost_to_congestion": len(missing & probes.congested),
        "lost_to_errors": len(missing & probes.corrupted - probes.congested),
        "warm_up": warm_up,
        "longest_gap": max((length for _, length in gaps), default=0.0),
        "gaps": gaps[:_GAPS_LISTED],
        "delay": {name: round(float(value), 6) for name, value in summary.items()} or None,
    }
