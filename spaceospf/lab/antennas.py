"""Passes each ground station's antenna plan from its daemon to the processes that model the channel."""

import json
import os
from collections.abc import Sequence

from spaceospf.lab.network import FOLDER
from spaceospf.orbit.tracking import Track
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import Scenario

_PLANS = FOLDER / "antennas.jsonl"
_PREDICTED_PLAN_S = 86400.0


def report_plan(station: int, now: float, tracks: Sequence[Track], clock_offset_s: float) -> None:
    """Append a plan as one line. A single write keeps it apart from the lines of other daemons."""
    descriptor = os.open(_PLANS, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    try:
        os.write(descriptor, json.dumps([station, now, tracks, clock_offset_s]).encode() + b"\n")
    finally:
        os.close(descriptor)


class PlanReader:
    """Applies the plans that have been reported to a channel model."""

    def __init__(self, scenario: Scenario, channel_model: ChannelModel, has_stock_routers: bool) -> None:
        """BIRD and FRR cannot plan antennas, so with them the antennas follow the plan that our routers would make."""
        self._channel_model, self._position = channel_model, 0
        self.is_needed = not has_stock_routers and any(spec.antennas for spec in scenario.routers.values())
        if has_stock_routers:
            channel_model.follow_predicted_plans(max(scenario.end + 60, scenario.start + _PREDICTED_PLAN_S))

    def catch_up(self) -> bool:
        """Apply the plans that are new since the last call, and return whether there were any."""
        try:
            if os.stat(_PLANS).st_size == self._position:
                return False
            with _PLANS.open("rb") as file:
                file.seek(self._position)
                lines = [line for line in file if line.endswith(b"\n")]
        except FileNotFoundError:
            return False
        for line in lines:
            self._position += len(line)
            station, now, tracks, clock_offset_s = json.loads(line)
            self._channel_model.point_antennas(
                station, now, [Track(*each) for each in tracks], clock_offset_s
            )
        return bool(lines)
