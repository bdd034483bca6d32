"""Adds what the channel has measured to a lab's report: the counters of links, and the drops and delays of probes."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from spaceospf.scenario.report import Probes
from spaceospf.scenario.transmitter import LinkStats

_Rows = Sequence[Sequence[Any]]
"""For each direction of a link: the sender, the receiver and the fields of `LinkStats`."""


class Measurements:
    """`modeled_delays` and `real_delays` hold the bytes of an array for each flow. That of a bundle flow is empty."""

    def __init__(self) -> None:
        self.link_stats: dict[tuple[int, int], LinkStats] = {}
        self.modeled_delays: list[bytes] = []
        self.real_delays: list[bytes] = []
        self._at_start: dict[tuple[int, int], LinkStats] = {}

    def start_links(self, rows: _Rows) -> None:
        self._at_start = {(a, b): LinkStats(*fields) for a, b, *fields in rows}

    def end_links(self, rows: _Rows) -> None:
        self.link_stats = {
            (a, b): LinkStats(*fields) - self._at_start.get((a, b), LinkStats()) for a, b, *fields in rows
        }

    def use_modeled_delays(
        self, probes: Sequence[Probes], flows: Sequence[dict[str, Any]], speed: float
    ) -> dict[str, float] | None:
        """Replace the delays of IP flows, in `probes` and in the report's `flows`. Return the lab's overhead.

        The report is made first, because whether a lost probe had a path depends on how long it really traveled.
        """
        overheads = []
        for flow_probes, flow, packed, real in zip(
            probes, flows, self.modeled_delays, self.real_delays, strict=False
        ):
            modeled = np.frombuffer(packed)
            if (arrived := ~np.isnan(modeled)).any():
                seen = modeled[arrived]
                overheads.append(np.maximum(0.0, np.frombuffer(real)[arrived] - seen / speed))
                flow_probes.delays, flow["delay"] = array("d", packed), _summary(seen)
        return _summary(np.concatenate(overheads)) if overheads else None


def mark_dropped(probes: Sequence[Probes], dropped: Sequence[Sequence[bytes]]) -> None:
    for flow_probes, (by_congestion, by_error) in zip(probes, dropped, strict=True):
        flow_probes.congested.update(array("I", by_congestion))
        flow_probes.corrupted.update(array("I", by_error))


def _summary(values: "np.ndarray[Any, Any]") -> dict[str, float]:
    return {name: round(float(getattr(values, name)()), 6) for name in ("min", "mean", "max")}
