"""Scenarios of mega-constellations, with the 100 cities of ../shared/data as ground stations that relay nothing.

Each function writes a scenario file into `folder` and returns its path. The same arguments give the same file.
"""

import json
import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from spaceospf.formats.sites import read_sites
from spaceospf.model.time import Instant
from spaceospf.orbit.walker import Walker
from tools.benchmark._contacts_inputs import CITIES
from tools.benchmark.figures import Missing

START = "2026-04-28T00:00:00Z"
MASK_DEG = 25
DEAD_FRACTION, LATER_FAILURES = 0.01, 10


class Traffic(NamedTuple):
    """Flows of probes between random pairs of cities."""

    flows: int = 100
    per_second: float = 1.0


def _delta(planes: int, per_plane: int, altitude_km: float, inclination_deg: float) -> Walker:
    return Walker("delta", planes, per_plane, altitude_km, inclination_deg, phasing=1)


FIRST_SHELL = _delta(72, 22, 550, 53)
FIVE_SHELLS = (
    FIRST_SHELL,
    _delta(72, 22, 540, 53.2),
    _delta(36, 20, 570, 70),
    _delta(6, 58, 560, 97.6),
    # This shell has the orbit of the previous one, so its planes are turned to lie between those.
    Walker("delta", 4, 43, 560, 97.6, phasing=1, raan_deg=15),
)
"""The 4,408 satellites of Starlink's first generation."""
_TRAFFIC = Traffic()


def one_shell(
    folder: Path,
    duration_s: float = 900,
    traffic: Traffic = _TRAFFIC,
    seed: int = 0,
    shell: Walker = FIRST_SHELL,
) -> Path:
    return _write(folder / "one-shell.toml", _scenario([shell], duration_s, traffic, seed))


def damaged_shell(
    folder: Path,
    duration_s: float = 900,
    traffic: Traffic = _TRAFFIC,
    seed: int = 0,
    shell: Walker = FIRST_SHELL,
) -> Path:
    """Write `one_shell` with 1% of the crosslinks dead from the start. Ten more fail after the first fifth."""
    _, grid = shell.shell("s1", Instant.parse(START))
    links, chance = [*grid.in_plane_links(), *grid.cross_plane_links()], random.Random(f"faults {seed}")
    times = [0.0] * round(DEAD_FRACTION * len(links))
    times += sorted(round(chance.uniform(0.2, 0.9) * duration_s, 3) for _ in range(LATER_FAILURES))
    faults = "".join(
        f"\n[[fault]]\nat = {time}\nlink = {json.dumps(link)}\n"
        for time, link in zip(times, chance.sample(links, len(times)), strict=True)
    )
    return _write(folder / "damaged-shell.toml", _scenario([shell], duration_s, traffic, seed) + faults)


def five_shells(folder: Path, duration_s: float = 300, traffic: Traffic = _TRAFFIC, seed: int = 0) -> Path:
    return _write(folder / "five-shells.toml", _scenario(FIVE_SHELLS, duration_s, traffic, seed))


def _scenario(shells: Sequence[Walker], duration_s: float, traffic: Traffic, seed: int) -> str:
    """Return the text of a scenario whose constellations are named s1, s2 and so on."""
    if not CITIES.exists():
        raise Missing(f"{CITIES.name} is not in ../shared/data")
    text = f"start = {START}\nduration = {duration_s}\n\n[timers]\nidle_interval = 10\n"
    for number, shell in enumerate(shells, 1):
        values = ((key, getattr(shell, key)) for key in shell.__struct_fields__)
        keys = ", ".join(f"{key} = {json.dumps(value)}" for key, value in values if value is not None)
        text += f'\n[[constellation]]\nname = "s{number}"\nwalker = {{ {keys} }}\n'
    text += f"\n[[site]]\nfile = {json.dumps(str(CITIES))}\nmin_elevation_deg = {MASK_DEG}\ntransit = false\n"
    cities, chance = [row["name"] for _, row in read_sites(CITIES, set())], random.Random(f"flows {seed}")
    for _ in range(traffic.flows):
        source, destination = (json.dumps(city, ensure_ascii=False) for city in chance.sample(cities, 2))
        text += f"\n[[flow]]\nfrom = {source}\nto = {destination}\nper_second = {traffic.per_second}\n"
    return text


def _write(path: Path, text: str) -> Path:
    path.write_text(text, encoding="utf-8")
    return path
