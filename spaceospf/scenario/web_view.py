"""The web page's data for a scenario: its physical network, and the neighbor states and probes of a run."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from spaceospf.model.areas import is_below, label
from spaceospf.model.events import LogEntry, NeighborStateChange
from spaceospf.model.schedule import Schedule, Segment, Window, gaps, overlap
from spaceospf.node.show.web import NetworkView, RouterView
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.margins import usable_windows
from spaceospf.scenario.model import Link, RouterSpec, Scenario
from spaceospf.scenario.report import Probes

_BINS = 240


def scenario_view(scenario: Scenario, span: Window) -> dict[str, Any]:
    """Return the network during `span`, as the page draws it. A link appears while it is planned and has no fault."""
    working, usable = ChannelModel(scenario).working, usable_windows(scenario, *span)
    segments: dict[tuple[int, int], Sequence[Segment]] = {}
    for link in scenario.links:
        a, b = link.a.number, link.b.number
        outages, back_outages = (
            gaps(overlap(working[a, b], usable.get(pair, working[a, b]))) for pair in ((a, b), (b, a))
        )
        segments[a, b] = forward = _schedule(link, False, span).without(outages).segments
        segments[b, a] = (
            forward if link.is_symmetric else _schedule(link, True, span).without(back_outages).segments
        )
    routers = {
        m.number: RouterView(m.name, m.trajectories, _downtimes(scenario, m), m.transit)
        for m in scenario.routers.values()
    }
    title = PurePath(scenario.name).name
    return NetworkView(title, scenario.start, span, routers, segments, _areas(scenario, span)).fields()


def _schedule(link: Link, backward: bool, span: Window) -> Schedule:
    if link.planned:
        return link.planned[backward].between(*span)
    lines, quality = link.sightlines(*span, backward), link.qualities[backward]
    return Schedule.of(each for line, first, last in lines for each in line.segments(first, last, quality))


def _downtimes(scenario: Scenario, router: RouterSpec) -> list[Window]:
    return [(fault.at, fault.until) for fault in scenario.faults if fault.routers == {router.number}]


def _areas(scenario: Scenario, span: Window) -> list[dict[str, Any]]:
    """Return the areas, with parents first. Each member is listed as its name, its join time and its leave time."""
    members = defaultdict(list)
    for router in scenario.routers.values():
        for area, (start, end) in router.areas.items():
            membership = (max(start, span[0]), min(end, span[1] + 1))
            members[area].append([router.name, *(edge - scenario.start for edge in membership)])
    return [
        {"name": label(area), "depth": sum(is_below(area, other) for other in members), "members": rows}
        for area, rows in sorted(members.items())
    ]


def flow_series(scenario: Scenario, logs: Sequence[Probes]) -> list[dict[str, Any]]:
    """Summarize each flow in equal bins of sending time.

    A bin has the number of probes sent, the number that never arrived, and the mean delay of those that did.
    """
    flows = []
    for flow, probes in zip(scenario.flows, logs, strict=True):
        times, delays = np.array(probes.times), np.array(probes.delays)
        if (
            "deadline" in flow.options
        ):  # A probe with a deadline was sent only if its reservation was granted.
            times, delays = times[sorted(probes.promises)], delays[sorted(probes.promises)]
        bins = np.clip(((times - scenario.start) / scenario.duration_s * _BINS).astype(int), 0, _BINS - 1)
        sent, lost, total = (
            np.bincount(bins, weights, _BINS).tolist()
            for weights in (None, np.isnan(delays), np.nan_to_num(delays))
        )
        means = [round(t / (s - n), 6) if s > n else None for s, n, t in zip(sent, lost, total, strict=True)]
        ends = {"from": flow.source.name, "to": flow.destination.name}
        flows.append(ends | {"kind": flow.kind, "sent": sent, "lost": lost, "delay": means})
    return flows


class Recording:
    """Collects the neighbor state changes of every router during a run, including those before a restart."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._changes: dict[str, list[list[object]]] = defaultdict(list)

    def record(self, router_name: str, entry: LogEntry) -> None:
        """Record the event that a log entry carries, if it has one."""
        if entry.event:
            self.record_change(router_name, entry.time, entry.event)

    def record_change(self, router_name: str, time: float, change: NeighborStateChange) -> None:
        row = [round(time, 3), change.neighbor, change.interface, change.after, change.reason]
        self._changes[router_name].append(row)

    def fields(self, flows: list[dict[str, Any]]) -> dict[str, Any]:
        """Return all the data for the page of a finished run. `flows` is the result of `flow_series`."""
        scenario = self._scenario
        changes = [self._changes[name] for name in scenario.routers]
        return scenario_view(scenario, (scenario.start, scenario.end)) | {"flows": flows, "changes": changes}
