"""The reader for files of SGP4 element sets. It detects the format and selects one set for each object.

The format is detected from the content of the file, not from its extension.
"""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

from spaceospf.formats import omm, tle
from spaceospf.formats.element_set import ElementSet
from spaceospf.formats.text import read_text
from spaceospf.model.errors import InputError
from spaceospf.orbit.trajectory import Sgp4

log = logging.getLogger(__name__)

# Tools use these placeholder numbers for every object that is not yet in the catalog.
_PLACEHOLDER_NUMBERS = ("", "0", "99999", "UNKNOWN")


def read_elements(path: Path, near: float | None = None) -> dict[str, Sgp4]:
    """Return the orbital elements of each object by its name.

    If an object has several epochs, the one nearest to the instant `near` is used, or the latest if `near` is
    None. If several objects have the same name, the catalog number is appended to each name.
    """
    text = read_text(path)
    is_tle = re.search(rf"(?m)^[ \t]*+{tle.LINE}", text) and not re.search(r"(?mi)^[^#\n]*MEAN_MOTION", text)
    objects = _group_by_object(tle.read_tles(path, text) if is_tle else omm.read_omms(path, text))
    if not objects:
        raise InputError(f"{path}: holds no element set; give a TLE file, or an OMM as JSON, CSV, XML or KVN")
    kept = [
        min(sets, key=lambda each: -each.orbit.epoch if near is None else abs(each.orbit.epoch - near))
        for sets in objects
    ]
    _warn_of_conflicts(path, objects, kept)
    name_counts = Counter(each.name for each in kept)
    named = {}
    for each in kept:
        name = each.name if name_counts[each.name] == 1 else f"{each.name} {each.number}".strip()
        if name in named:
            raise InputError(f'{path}: two objects would both be named "{name}"; rename one')
        named[name] = each.orbit
    return named


def contains_elements(text: str) -> bool:
    return bool(re.search(rf"(?mi)^[ \t]*+{tle.LINE}.{{45}}|MEAN.MOTION\b", text[: 1 << 16]))


def _group_by_object(sets: Iterable[ElementSet]) -> list[list[ElementSet]]:
    """Group element sets by object.

    An object keeps its number when it is renamed, but it has only one name at each epoch. A number that has two
    names at one epoch is therefore shared by several objects, which are then distinguished by name.
    """
    all_sets = list(sets)
    names_at: dict[tuple[str, float], str] = {}
    shared = {e.number for e in all_sets if names_at.setdefault((e.number, e.orbit.epoch), e.name) != e.name}
    shared.update(_PLACEHOLDER_NUMBERS)
    objects = defaultdict(list)
    for each in all_sets:
        objects[each.number, each.name if each.number in shared else ""].append(each)
    return list(objects.values())


def _warn_of_conflicts(path: Path, objects: list[list[ElementSet]], kept: list[ElementSet]) -> None:
    """Log a warning if an element set was discarded although it may belong to a different object."""
    conflicts = [
        (other, chosen)
        for sets, chosen in zip(objects, kept, strict=True)
        for other in sets
        if other.name != chosen.name or (other.orbit.epoch == chosen.orbit.epoch and other != chosen)
    ]
    if conflicts:
        message = (
            '%s: a set of "%s" is ignored in favor of "%s"; if they are two objects, give each its own number'
        )
        log.warning(message, path, conflicts[0][0].name, conflicts[0][1].name)
