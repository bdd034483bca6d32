"""Compare a scenario's rises and sets with skyfield's own search.

    python tools/benchmark/standalone/passes.py SCENARIO ELEMENTS.tle [HOURS]

SCENARIO must take its constellation from ELEMENTS.tle, which must have name lines.
"""

import json
import subprocess
import sys
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

from skyfield.api import EarthSatellite, load, wgs84

from spaceospf.model.schedule import merge
from spaceospf.orbit.trajectory import Site
from spaceospf.scenario.load import load_scenario


def skyfield_passes(
    satellite: EarthSatellite, site: Site, start: float, span_s: float
) -> list[tuple[float, float]]:
    """Return passes in seconds from `start`. The search covers an extra hour on each side, and is then trimmed."""
    first, last = (
        load.timescale().from_datetime(datetime.fromtimestamp(t, UTC))
        for t in (start - 3600, start + span_s + 3600)
    )
    place = wgs84.latlon(site.lat_deg, site.lon_deg, site.altitude_km * 1000)
    times, events = satellite.find_events(place, first, last, site.min_elevation_deg)
    passes, rise = [], -3600.0
    for time, event in zip(times, events, strict=True):
        seconds = (time - first) * 86400 - 3600
        if event == 0:
            rise = seconds
        elif event == 2 and rise < span_s and seconds > 0:
            passes.append((max(rise, 0), min(seconds, span_s)))
    return passes


def differences(contacts_json: str, scenario_file: Path, elements: Path, span_s: float) -> list[float]:
    """Return the error of each rise and set. Raises if a pass is missing or spurious."""
    segments = defaultdict(list)
    for contact in json.loads(contacts_json)["contacts"]:
        segments[contact["from"], contact["to"]].append((contact["start"], contact["end"]))
    scenario, lines, errors = load_scenario(scenario_file), elements.read_text().splitlines(), []
    for name, member in scenario.routers.items():
        if isinstance(site := member.trajectory(scenario.start), Site):
            for title, first, second in zip(lines[::3], lines[1::3], lines[2::3], strict=True):
                theirs = skyfield_passes(EarthSatellite(first, second), site, scenario.start, span_s)
                for ours, expected in zip(merge(segments[name, title.strip()]), theirs, strict=True):
                    errors += [abs(ours[0] - expected[0]), abs(ours[1] - expected[1])]
    return errors


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    seconds = 3600 * float(sys.argv[3] if len(sys.argv) == 4 else 24)
    command = [
        sys.executable,
        "-m",
        "spaceospf",
        "contacts",
        sys.argv[1],
        "--format=json",
        f"--duration={seconds}",
    ]
    found = differences(
        subprocess.check_output(command, text=True), Path(sys.argv[1]), Path(sys.argv[2]), seconds
    )
    print(f"{len(found) // 2} passes, none missing; the worst rise or set is {max(found):.2f} s off")
