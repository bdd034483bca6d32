"""The web page's data for a scenario: its physical network, and the neighbor states and probes of a run."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from spaceospf.model.areas import is_below, label
from spaceospf.model.events import LogEntry, NeighborStateChange
from spaceospf.model.schedule import Schedule, Segment, Window, gaps, merge, overlap
from spaceospf.node.show.web import AntennaTrack, NetworkView, RouterView
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.margins import predicted_tracks, usable_windows
from spaceospf.scenario.model import Link, RouterSpec, Scenario
from spaceospf.scenario.report import Probes

BINS = 240
"""The number of equal parts into which the page divides a run."""


def scenario_view(scenario: Scenario, span: Window, model: ChannelModel | None = None) -> dict[str, Any]:
    """Return the network during `span`, as the page draws it. A link never appears while it has a fault.

    With the channel `model` of a run, the orbits, links and antennas are the true ones. Without it, they are those
    that the routers plan with.
    """
    if model:
        links, usable, tracks = model.links, _true_windows(model, span), _true_tracks(model, span)
    else:
        links, usable = scenario.links, usable_windows(scenario, *span)
        tracks = {
            station: [(each.satellite, each.start, each.acquired, each.end) for each in own]
            for station, own in predicted_tracks(scenario, *span).items()
        }
    working = (model or ChannelModel(scenario)).working
    segments: dict[tuple[int, int], Sequence[Segment]] = {}
    for link in links:
        a, b = link.a.number, link.b.number
        outages, back_outages = (
            gaps(overlap(working[a, b], usable.get(pair, working[a, b]))) for pair in ((a, b), (b, a))
        )
        segments[a, b] = forward = _schedule(link, False, span).without(outages).segments
        segments[b, a] = (
            forward if link.is_symmetric else _schedule(link, True, span).without(back_outages).segments
        )
    placed = {end.number: end for link in links for end in (link.a, link.b)}
    routers = {
        spec.number: RouterView(
            spec.name,
            placed.get(spec.number, spec).trajectories,
            _downtimes(scenario, spec),
            spec.transit,
            spec.antennas,
            tracks.get(spec.number, ()),
        )
        for spec in scenario.routers.values()
    }
    near = {(link.a.number, link.b.number) for link in links if link.is_symmetric}
    title, areas = PurePath(scenario.name).name, _areas(scenario, span)
    fields = NetworkView(title, scenario.start, span, routers, segments, areas, near).fields()
    has_bundles = any(flow.kind == "bundle" for flow in scenario.flows)
    return fields | ({"has_rates": bool(model.limited), "has_bundles": has_bundles} if model else {})


def _true_windows(model: ChannelModel, span: Window) -> dict[tuple[int, int], tuple[Window, ...]]:
    """Return the windows of each direction that is not up for its whole pass."""
    pairs = ((link.a.number, link.b.number) for link in model.links if link.acquisition_s or link.station)
    return {
        (a, b): model.link_directions[a][b].in_view(*span) for pair in pairs for a, b in (pair, pair[::-1])
    }


def _true_tracks(model: ChannelModel, span: Window) -> dict[int, list[AntennaTrack]]:
    tracks: dict[int, list[AntennaTrack]] = defaultdict(list)
    for station, directions in model.link_directions.items():
        pointed = defaultdict(list)
        for start, end, satellite in model.pointing(station):
            pointed[satellite].append((start, end))
        for satellite, windows in pointed.items():
            for start, end in overlap(merge(sorted(windows)), [(span[0], span[1] + 1)]):
                up = directions[satellite].in_view(start, end)
                tracks[station].append((satellite, start, up[0][0] if up else end, end))
    return tracks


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
        bins = np.clip(((times - scenario.start) / scenario.duration_s * BINS).astype(int), 0, BINS - 1)
        sent, lost, total = (
            np.bincount(bins, weights, BINS).tolist()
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
        self._changes: dict[str, list[list[float]]] = defaultdict(list)
        self._texts: dict[str, int] = {}

    def record(self, router_name: str, entry: LogEntry) -> None:
        """Record the event that a log entry carries, if it has one."""
        if entry.event:
            self.record_change(router_name, entry.time, entry.event)

    def record_change(self, router_name: str, time: float, change: NeighborStateChange) -> None:
        """Record the time from the start, and each text as its index in the page's `texts`."""
        texts = (change.neighbor, change.interface, change.after, change.reason)
        indexes = (self._texts.setdefault(text, len(self._texts)) for text in texts)
        self._changes[router_name].append([round(time - self._scenario.start, 3), *indexes])

    def fields(self, flows: list[dict[str, Any]], model: ChannelModel | None = None) -> dict[str, Any]:
        """Return all the data for the page of a finished run. `flows` is the result of `flow_series`."""
        scenario = model.scenario if model else self._scenario
        changes = [self._changes[name] for name in scenario.routers]
        view = scenario_view(scenario, (scenario.start, scenario.end), model)
        return view | {"flows": flows, "changes": changes, "texts": list(self._texts)}
