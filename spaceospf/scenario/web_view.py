"""A scenario for the web page: its physical network, and what a run recorded of states and probes."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from spaceospf.model.areas import is_below, label
from spaceospf.model.schedule import Schedule, Segment, Window, gaps
from spaceospf.model.time import Instant
from spaceospf.node.show.web import NetworkView, RouterView
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import Link, RouterSpec, Scenario
from spaceospf.scenario.report import Probes

_BINS = 240
_CHANGE = re.compile(r"neighbor (.+) on (.+?): \S+ -> (\S+) \(.+?\): (.*)")
_LAB_LINE = re.compile(r"(\d{4}-\S+Z) (.+?): (neighbor .*)")


def scene(scenario: Scenario, span: Window) -> dict[str, Any]:
    """Links are as they work, so a fault takes its link away."""
    working = ChannelModel(scenario).working
    segments: dict[tuple[int, int], Sequence[Segment]] = {}
    for link in scenario.links:
        a, b = link.a.number, link.b.number
        broken = gaps(working[a, b])
        segments[a, b] = forth = _schedule(link, False, span).without(broken).segments
        segments[b, a] = forth if link.is_symmetric else _schedule(link, True, span).without(broken).segments
    figures = {
        m.number: RouterView(m.name, m.course, _deaths(scenario, m)) for m in scenario.members.values()
    }
    title = PurePath(scenario.name).name
    return NetworkView(title, scenario.start, span, figures, segments, _areas(scenario, span)).fields()


def _schedule(link: Link, backward: bool, span: Window) -> Schedule:
    if link.planned:
        return link.planned[backward].between(*span)
    lines, quality = link.sightlines(*span, backward), link.qualities[backward]
    return Schedule.of(each for line, first, last in lines for each in line.segments(first, last, quality))


def _deaths(scenario: Scenario, member: RouterSpec) -> list[Window]:
    return [(fault.at, fault.until) for fault in scenario.faults if fault.routers == {member.number}]


def _areas(scenario: Scenario, span: Window) -> list[dict[str, Any]]:
    """Parents first. A member is its name, and when it joins and leaves."""
    members = defaultdict(list)
    for member in scenario.members.values():
        for area, (start, end) in member.areas.items():
            stay = (max(start, span[0]), min(end, span[1] + 1))
            members[area].append([member.name, *(edge - scenario.start for edge in stay)])
    return [
        {"name": label(area), "depth": sum(is_below(area, other) for other in members), "members": rows}
        for area, rows in sorted(members.items())
    ]


def series(scenario: Scenario, logs: Sequence[Probes]) -> list[dict[str, Any]]:
    """Each flow in even bins of sending time: probes sent, those that never arrived, and the rest's mean delay."""
    flows = []
    for flow, probes in zip(scenario.flows, logs, strict=True):
        times, delays = np.array(probes.times), np.array(probes.delays)
        if "deadline" in flow.options:  # Only those that were promised were sent.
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
    """Neighbors' changes of state over a run, read from the routers' logs, which outlast their restarts."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._changes: dict[str, list[list[object]]] = defaultdict(list)

    def hear(self, router: str, time: float, text: str) -> None:
        if change := _CHANGE.fullmatch(text):
            self._changes[router].append([round(time, 3), *change.groups()])

    def read(self, merged_log: Iterable[str]) -> None:
        for line in filter(None, map(_LAB_LINE.fullmatch, merged_log)):
            self.hear(line[2], Instant.parse(line[1]), line[3])

    def fields(self, flows: list[dict[str, Any]]) -> dict[str, Any]:
        scenario = self._scenario
        changes = [self._changes[name] for name in scenario.members]
        return scene(scenario, (scenario.start, scenario.end)) | {"flows": flows, "changes": changes}
