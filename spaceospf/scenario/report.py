"""Probes into the result of a run. The simulator and the lab count in the same way."""

import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spaceospf.model.contact import ticks
from spaceospf.node.contact_plan import EARLY_END
from spaceospf.routing.cgr.search import ContactGraph
from spaceospf.scenario.channel_model import ChannelModel, History
from spaceospf.scenario.model import Flow, Scenario

_MAX_WARM_UP_S = 30.0
_GAPS_LISTED = 20


class Probes:
    """When each probe of one flow was sent, and its delay, which is NaN until it arrives.

    `refused` counts bundles that their source had no room for, and that were therefore not sent. With a deadline,
    `promises` has the arrival that each was promised, by its number, and only those were sent.
    """

    def __init__(self) -> None:
        self.times = array("d")
        self.delays = array("d")
        self.arrivals = self.refused = 0
        self.promises: dict[int, float] = {}

    def sent(self, time: float) -> int:
        """Returns the probe's number."""
        self.times.append(time)
        self.delays.append(math.nan)
        return len(self.times) - 1

    def arrived(self, number: int, time: float) -> None:
        self.delays[number] = time - self.times[number]
        self.arrivals += 1

    def take_back(self) -> None:
        """The last was not sent after all, unless it has arrived."""
        if math.isnan(self.delays[-1]):
            del self.times[-1], self.delays[-1]


class CounterTotals:
    """The routers' counters, kept across their restarts."""

    def __init__(self) -> None:
        self._routers: dict[int, Counter[str]] = {}

    def add(self, number: int, counters: Mapping[str, int]) -> None:
        self._routers.setdefault(number, Counter()).update(counters)

    def subtract(self, number: int, counters: Mapping[str, int], names: Iterable[str]) -> None:
        self._routers.setdefault(number, Counter()).subtract({name: counters.get(name, 0) for name in names})

    def total(self, name: str) -> int:
        return sum(counters[name] for counters in self._routers.values())

    def most(self, name: str) -> int:
        return max((counters[name] for counters in self._routers.values()), default=0)


SINCE_CONVERGENCE = ("route_updates", "routes_changed", "late_route_changes", "flooding_bytes_sent")
"""Counters that a report gives from convergence on."""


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
    tally: CounterTotals,
) -> dict[str, Any]:
    """docs/commands.md explains each field."""
    packets = (p for flow, p in zip(scenario.flows, probes, strict=True) if flow.kind == "ip")
    flight_s = max((float(np.nanmax(np.append(p.delays, 0.0))) for p in packets), default=0.0)
    history = channel_model.history(scenario.start, scenario.end + flight_s + 1)
    first = math.inf if converged_at is None else converged_at
    return {
        "routers": len(scenario.members),
        "duration": scenario.duration_s,
        "converged_after": None if converged_at is None else round(converged_at - scenario.start, 3),
        "handovers": sum(first <= time < scenario.end for time in history.sets),
        "flows": [
            _flow(flow, log, history, scenario.start)
            if flow.kind == "ip"
            else _bundle_flow(flow, log, scenario, channel_model)
            for flow, log in zip(scenario.flows, probes, strict=True)
        ],
        "routing": {"updates": tally.most("route_updates"), "changed_paths": tally.total("routes_changed")},
        "control": {
            "bytes": tally.total("bytes_sent"),
            "hello_bytes": tally.total("hello_bytes_sent"),
            "steady_flooding_bytes": tally.total("flooding_bytes_sent"),
            "packets": tally.total("packets_sent"),
            "lsas_originated": tally.total("lsas_originated"),
            "lsas_retransmitted": tally.total("lsas_retransmitted"),
            "exchanges": tally.total("exchanges"),
            "links_withdrawn": tally.total("links_withdrawn"),
        },
        **(
            {"bundles": {name: tally.total(counter) for name, counter in _BUNDLE_COUNTERS.items()}}
            if scenario.dtn
            else {}
        ),
    }


def query_report(
    scenario: Scenario, answers: Sequence[Sequence[dict[str, Any]]], tally: CounterTotals
) -> dict[str, Any]:
    """More fields for a report, from the answers to each query. One that arrives after the end does not count."""
    queries = []
    for inquiry, heard in zip(scenario.queries, answers, strict=True):
        results = [
            each | {key: round(each[key] - scenario.start, 3) for key in ("time", "arrived")}
            for each in heard
            if each.get("arrived", math.inf) <= scenario.end
        ]
        error = next((each["error"] for each in heard if "error" in each), None)
        fields = {"from": inquiry.source.name, "ask": inquiry.text, "answers": len(results)}
        queries.append(fields | {"results": results, "error": error})
    counters = {name: tally.total(f"diffusion_{name}") for name in _DIFFUSION_COUNTERS}
    return {"queries": queries} | ({"diffusion": counters} if scenario.motes else {})


def _flow(flow: Flow, probes: Probes, history: History, start: float) -> dict[str, Any]:
    ends = (flow.source.number, flow.destination.number)
    times, delays = np.array(probes.times), np.array(probes.delays)
    arrived = ~np.isnan(delays)
    flight_s = float(delays[arrived].max(initial=0.0))
    # A path that goes while a probe is on it was no path for that probe.
    lost = [
        i for i in np.flatnonzero(~arrived).tolist() if history.has_path(*ends, times[i], times[i] + flight_s)
    ]
    without_path = int((~arrived).sum()) - len(lost)

    # A router that is out of view at the start has its cold start when it is first seen.
    warm_up = 0
    if lost and arrived.any() and not history.has_path(*ends, times[0], times[0]):
        first_arrival = int(np.argmax(arrived))
        if times[first_arrival] - times[lost[0]] <= _MAX_WARM_UP_S + 4 * flight_s:
            warm_up = sum(index < first_arrival for index in lost)
    return _summary(flow, probes, lost[warm_up:], without_path, warm_up, start)


def _bundle_flow(
    flow: Flow, probes: Probes, scenario: Scenario, channel_model: ChannelModel
) -> dict[str, Any]:
    """A bundle had a path if links, one after another, led from its sending to the end of the run.

    The last moments of each do not count, since no agent sends in them.
    """
    promised = {}
    if "deadline" in flow.options:
        asked, probes = probes, Probes()
        for number in sorted(asked.promises):
            probes.arrived(probes.sent(asked.times[number]), asked.times[number] + asked.delays[number])
        probes.refused = len(asked.times) - len(asked.promises)
        kept = sum(asked.times[n] + asked.delays[n] <= by for n, by in asked.promises.items())
        promised = {"promised": len(asked.promises), "on_time": kept}
    missing = np.flatnonzero(np.isnan(np.array(probes.delays))).tolist()
    margin_s = scenario.routing.guard * EARLY_END
    contacts = channel_model.contacts(scenario.start, scenario.end + margin_s) if missing else ()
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
    seen = delays[arrived]
    summary = {"min": seen.min(), "mean": seen.mean(), "max": seen.max()} if seen.size else {}
    return {
        "from": flow.ends[0].name,
        "to": flow.ends[1].name,
        "kind": flow.kind,
        "sent": int(times.size) - warm_up,
        "delivered": int(arrived.sum()),
        "lost_without_path": without_path,
        "lost": len(lost),
        "warm_up": warm_up,
        "longest_gap": max((length for _, length in gaps), default=0.0),
        "gaps": gaps[:_GAPS_LISTED],
        "delay": {name: round(float(value), 6) for name, value in summary.items()} or None,
    }
