"""The parser for points in GeoJSON (RFC 7946), which gives each as the cells of a row of sites."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spaceospf.formats import site_columns
from spaceospf.formats.json_xml import lines_as_list, parse_json
from spaceospf.formats.limits import MAX_DEPTH, MAX_ROUTERS, check_count
from spaceospf.formats.text import first_content
from spaceospf.model.errors import InputError, error_context, printable

log = logging.getLogger(__name__)

_TYPE = re.compile(r'(?i)"type"\s*+:\s*+"(Feature(Collection)?|(Multi)?Point|GeometryCollection)"')
_DEGREES_ON_WGS84 = re.compile(r"CRS84|\b(4326|4979|4269|4258)\b")
_FROM_GEOMETRY = ("lat_deg", "lon_deg")
_MAX_HEADINGS = 1000


def is_json(text: str) -> bool:
    return first_content(text).startswith(("{", "[{"))


def contains_geojson(text: str) -> bool:
    return is_json(text) and bool(_TYPE.search(text[: 1 << 16]))


def parse_geojson(path: Path, text: str) -> list[tuple[str, dict[str, str]]]:
    """Return the place of each point in the file, such as "feature 3", and its cells by column name."""
    document = parse_json(path, lines_as_list(path, text))
    rows: list[tuple[str, dict[str, str]]] = []
    columns: dict[str, str] = {}
    with error_context(str(path)):
        features = _features(document)
    for number, feature in enumerate(features, 1):
        place = f"feature {number}"
        with error_context(f"{path}: {place}"):
            is_feature = _type(feature) == "feature"
            geometry = feature.get("geometry") if is_feature else feature
            if geometry is None:
                log.warning("%s: %s: is left out, because it has no geometry", path, place)
                continue
            cells = _cells(f"{path}: {place}", feature if is_feature else {}, columns)
            cells.setdefault("name", f"site-{number}")
            has_altitude = any(name.startswith("altitude_") for name in cells)
            for lon, lat, *height in _positions(geometry, 0):
                altitude = (
                    {"altitude_m": repr(height[0]), "height": ""}
                    if any(height[:1]) and not has_altitude
                    else {}
                )
                rows.append((place, cells | altitude | {"lat_deg": repr(lat), "lon_deg": repr(lon)}))
        check_count(path, len(rows), MAX_ROUTERS, "sites")
    if not rows:
        raise InputError(f"{path}: holds no site; add a feature whose geometry is a Point")
    return rows


def _type(value: object) -> str:
    if not isinstance(value, dict) or not isinstance(value.get("type"), str):
        raise InputError(
            'is not GeoJSON, since it is not an object with a "type"; export it as GeoJSON or CSV'
        )
    return str(value["type"]).lower()


def _features(document: Any) -> list[Any]:
    if isinstance(document, list):
        return document
    kind = _type(document)
    if document.get("crs") and not _DEGREES_ON_WGS84.search(str(document["crs"])):
        raise InputError("crs: is not longitude and latitude; export the file in WGS 84 (EPSG:4326)")
    return _list(document, "features") if kind == "featurecollection" else [document]


def _list(value: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(found := value.get(key), list):
        raise InputError(f'has no list "{key}"; export the file again as GeoJSON')
    return found


def _positions(geometry: Any, depth: int) -> Iterator[list[float]]:
    kind = _type(geometry)
    if kind == "geometrycollection" and depth < MAX_DEPTH:
        for part in _list(geometry, "geometries"):
            yield from _positions(part, depth + 1)
        return
    if kind not in ("point", "multipoint"):
        raise InputError(f"is a {geometry['type']}, and a site is a Point; replace it with one, or remove it")
    coordinates = _list(geometry, "coordinates")
    for position in [coordinates] if kind == "point" else coordinates:
        if not (isinstance(position, list) and len(position) > 1 and {*map(type, position)} <= {int, float}):
            raise InputError("a position is a list of numbers; write [longitude, latitude]")
        if not abs(position[1]) <= 90:
            raise InputError("its latitude is over 90 degrees; write [longitude, latitude], in degrees")
        yield position


def _cells(place: str, feature: dict[str, Any], columns: dict[str, str]) -> dict[str, str]:
    """Return the properties that are ours. `columns` holds the headings seen so far, so each is reported once."""
    properties = feature.get("properties") or {}
    if not isinstance(properties, dict):
        raise InputError('"properties" is not an object; export the file again as GeoJSON')
    cells: dict[str, str] = {}
    for heading, value in properties.items():
        if heading not in columns:
            columns[heading] = name = site_columns.column(heading)
            is_unknown = name not in (*site_columns.KNOWN, "height") and len(columns) <= _MAX_HEADINGS
            if is_unknown and (near := site_columns.resembled(heading)) and near not in _FROM_GEOMETRY:
                log.warning(
                    '%s: the property "%s" is ignored; did you mean "%s"?', place, printable(heading), near
                )
        name, text = columns[heading], "" if value is None else " ".join(str(value).split())
        if text and cells.setdefault(name, text) != text and name in site_columns.RANGES:
            raise InputError(f'has the property "{name}" twice; remove one')
    if feature.get("id") is not None:
        cells.setdefault("label", str(feature["id"]))  # This is the last choice for a name.
    label = site_columns.name_column(list(cells))
    return cells | ({"name": cells[label]} if label in cells else {})
