"""A geographic position as a destination. Data goes to the node that is closest to it (ASCoT, Table 4)."""

import re
from collections.abc import Iterable

import numpy as np

from spaceospf.formats.toml import convert
from spaceospf.model.contact import Route
from spaceospf.orbit.rays import barycentric
from spaceospf.orbit.trajectory import Site
from spaceospf.scenario.model import Scenario

_NUMBER = r"\s*([-+]?\d+(?:\.\d*)?)\s*"


def parse_place(text: str) -> Site | None:
    """Parse `BODY:LATITUDE,LONGITUDE`. Return None if the text has another form."""
    match = re.fullmatch(rf"([A-Za-z]+):{_NUMBER},{_NUMBER}", text)
    if match is None:
        return None
    return convert(
        text, {"body": match[1].lower(), "lat_deg": float(match[2]), "lon_deg": float(match[3])}, Site
    )


def closest(scenario: Scenario, routes: Iterable[Route], place: Site) -> tuple[Route, float] | None:
    """Return the route whose destination is closest to `place` when the data arrives, and the distance in km."""
    found = []
    for route in routes:
        times = np.array([scenario.start + route.arrival])
        if trajectory := scenario.routers[route.destination].trajectory(times[0]):
            found.append(
                (route, float(np.linalg.norm(barycentric(trajectory, times) - barycentric(place, times))))
            )
    return min((item for item in found if np.isfinite(item[1])), key=lambda item: item[1], default=None)
