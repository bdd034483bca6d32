"""Scenarios for the contact benchmarks: a Walker shell anywhere, and real objects where ../shared/data is."""

import json
import math
from pathlib import Path

from spaceospf.model.time import Instant

ORBITS = Path(__file__).absolute().parents[3] / "shared" / "data" / "orbits"
ELEMENTS, CITIES = ORBITS / "starlink.tle", ORBITS / "hypatia_cities_top100.txt"
HAS_REAL_DATA = ELEMENTS.exists() and CITIES.exists()
START = Instant.parse("2026-04-28T00:00:00Z")
ORBIT_S = 5740  # at 550 km


def walker(folder: Path, planes: int, sites: int, crosslinks: str = "none") -> Path:
    """Write a Walker scenario whose ground stations are spread evenly between 55 degrees south and north."""
    places = [
        (math.degrees(math.asin(0.82 * ((2 * i + 1) / sites - 1))), i * 137.508 % 360 - 180)
        for i in range(sites)
    ]
    shell = f"planes = {planes}, per_plane = 22, phasing = 1, altitude_km = 550, inclination_deg = 53"
    return _write(folder / "walker.toml", f'walker = {{ pattern = "delta", {shell} }}', crosslinks, places)


def real(folder: Path, satellites: int, sites: int, crosslinks: str = "none") -> Path:
    """Write `real.tle` with objects taken evenly from the whole catalog."""
    lines = ELEMENTS.read_text().splitlines()
    total = len(lines) // 3
    if satellites > total:
        raise ValueError(f"{ELEMENTS.name} has only {total} objects")
    chosen = (i * total // satellites * 3 for i in range(satellites))
    (folder / "real.tle").write_text("".join(f"{line}\n" for i in chosen for line in lines[i : i + 3]))
    rows = [line.split(",") for line in CITIES.read_text().splitlines()[:sites]]
    places = [(float(row[2]), float(row[3])) for row in rows]
    return _write(folder / "real.toml", 'elements = "real.tle"', crosslinks, places)


def _write(path: Path, orbits: str, crosslinks: str, places: list[tuple[float, float]]) -> Path:
    text = f"start = 2026-04-28T00:00:00Z\nduration = {ORBIT_S}\n"
    text += f'[[constellation]]\nname = "s"\n{orbits}\ncrosslinks = {json.dumps(crosslinks)}\n'
    for number, (latitude, longitude) in enumerate(places):
        text += f'[[site]]\nname = "site-{number}"\nlat_deg = {latitude}\nlon_deg = {longitude}\n'
    path.write_text(text)
    return path
