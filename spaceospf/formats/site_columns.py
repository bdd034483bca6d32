"""The headings of a site's values, as CSV columns or GeoJSON properties, and those that only resemble them."""

import re
from difflib import get_close_matches

from spaceospf.formats import csv_table

RANGES = {
    "altitude_ft": (-39e3, 328e3),
    "altitude_km": (-12.0, 100.0),
    "altitude_m": (-12e3, 100e3),
    "min_elevation_deg": (-10.0, 90.0),
    "max_range_km": (1e-9, 1e12),
    "rate_bps": (0.0, 1e18),
    "error_rate": (0.0, 1.0),
    "power_w": (0.0, 1e9),
}
SETTINGS = ("body", "antennas", "handover", "acquisition", "transit", "queue")
"""The columns whose cells are written as in a scenario file, and are checked there."""
KNOWN = ("name", "lat_deg", "lon_deg", *SETTINGS, *RANGES)
_HEIGHTS = ("altitude", "alt", "elevation", "elev", "ele", "height")
_DEGREES = ("", "deg", "degrees", "dd")
_LENGTHS = {"m": "m", "meters": "m", "metres": "m", "km": "km", "ft": "ft", "feet": "ft"}
_ELEVATIONS = ("el", "elev", "elevation", "elevangle", "elevationangle")
_MASKS = (
    *(limit + word for limit in ("min", "minimum", "mask") for word in _ELEVATIONS),
    *(word + limit for limit in ("min", "minimum", "mask", "cutoff") for word in _ELEVATIONS),
    *("mask", "maskangle", "horizonmask"),
)
_SPELLINGS = {
    **{csv_table.key(name): name for name in KNOWN},
    **{word + unit: "lat_deg" for word in ("lat", "latitude") for unit in (*_DEGREES, "n", "degn")},
    **{
        word + unit: "lon_deg"
        for word in ("lon", "lng", "long", "longitude")
        for unit in (*_DEGREES, "e", "dege")
    },
    **{word + spelling: f"altitude_{unit}" for word in _HEIGHTS for spelling, unit in _LENGTHS.items()},
    **dict.fromkeys(_HEIGHTS, "height"),
    **{word + unit: "min_elevation_deg" for word in _MASKS for unit in _DEGREES},
}
_OTHER_NAMES = ("sitename", "stationname", "cityname", "site", "station", "city", "id", "title", "label")
# Each pattern is searched in the words of a heading, which are in lower case and separated by spaces.
_RESEMBLANCES = {
    "min_elevation_deg": r"mask|horizon|cut ?off|\bmin\w* ?(el|ang)|\bel\w* (deg|rad|ang|min|lim)|\bel\b|\bangle\b",
    "altitude_m": r"\b(alt|ele|hgt|a?m?sl|masl|hae)\b|altit|elev|height",
    "max_range_km": r"\brange|range\b|\bmax\w* ?dist|slant",
    "error_rate": r"\berr(or)?s?\b|errorrate|\b(ber|loss)\b",
    "rate_bps": r"\b(bit|data)?rate|bps\b|bits?\b|bandwidth|throughput|baud|capacity",
    "power_w": r"power|\b(pwr|watts?|eirp|dbw|dbm)\b",
    "antennas": r"anten|dish",
    "acquisition": r"\bacq",
    "handover": r"hand ?o(ver|ff)",
    "body": r"\b(body|planet)\b",
    "lat_deg": r"\blat\b|latit",
    "lon_deg": r"\b(lon|lng)\b|longit",
}


def column(heading: str) -> str:
    """Return the member of `KNOWN` that a heading stands for, "height" for one without a unit, or else its key."""
    return _SPELLINGS.get(name := csv_table.key(heading), name)


def name_column(names: list[str]) -> str:
    """Return the column, among `names`, that is the best name for a site."""
    return next((name for name in ("name", *_OTHER_NAMES) if name in names), "name")


def resembled(heading: str) -> str | None:
    """Return the member of `KNOWN` that an unknown heading looks like, if there is one."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", heading[:100]).lower()
    if found := next((name for name, pattern in _RESEMBLANCES.items() if re.search(pattern, words)), None):
        return found
    spellings = [spelling for spelling in _SPELLINGS if len(spelling) > 3]
    near = get_close_matches(csv_table.key(heading)[:100], spellings, 1, 0.8)
    return _SPELLINGS[near[0]].replace("height", "altitude_m") if near else None
