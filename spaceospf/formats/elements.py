"""A file of element sets for SGP4: which format it is in, and which sets are of one object.

The content decides the format, not the file's extension.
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

# Tools give these to every object that is not yet in the catalogue.
_STAND_INS = ("", "0", "99999", "UNKNOWN")


def read_elements(path: Path, near: float | None = None) -> dict[str, Sgp4]:
    """Each object's elements by its name.

    Of several epochs of one object, the one nearest the instant `near` is kept, or else the latest.
    Objects that share a name get their catalogue number added to it.
    """
    text = read_text(path)
    is_tle = re.search(rf"(?m)^[ \t]*+{tle.LINE}", text) and not re.search(r"(?mi)^[^#\n]*MEAN_MOTION", text)
    objects = _objects(tle.read_tles(path, text) if is_tle else omm.read_omms(path, text))
    if not objects:
        raise InputError(f"{path}: holds no element set; give a TLE file, or an OMM as JSON, CSV, XML or KVN")
    kept = [
        min(sets, key=lambda each: -each.orbit.epoch if near is None else abs(each.orbit.epoch - near))
        for sets in objects
    ]
    _warn_of_rivals(path, objects, kept)
    uses = Counter(each.name for each in kept)
    named = {}
    for each in kept:
        name = each.name if uses[each.name] == 1 else f"{each.name} {each.number}".strip()
        if name in named:
            raise InputError(f'{path}: two objects would both be named "{name}"; rename one')
        named[name] = each.orbit
    return named


def holds_elements(text: str) -> bool:
    return bool(re.search(rf"(?mi)^[ \t]*+{tle.LINE}.{{45}}|MEAN.MOTION\b", text[: 1 << 16]))


def _objects(sets: Iterable[ElementSet]) -> list[list[ElementSet]]:
    """The sets of each. An object keeps its number when it is renamed, but has only one name at an epoch."""
    every = list(sets)
    names_at: dict[tuple[str, float], str] = {}
    shared = {e.number for e in every if names_at.setdefault((e.number, e.orbit.epoch), e.name) != e.name}
    shared.update(_STAND_INS)
    objects = defaultdict(list)
    for each in every:
        objects[each.number, each.name if each.number in shared else ""].append(each)
    return list(objects.values())


def _warn_of_rivals(path: Path, objects: list[list[ElementSet]], kept: list[ElementSet]) -> None:
    """Of sets that were left out, although they may be of another object."""
    rivals = [
        (other, chosen)
        for sets, chosen in zip(objects, kept, strict=True)
        for other in sets
        if other.name != chosen.name or (other.orbit.epoch == chosen.orbit.epoch and other != chosen)
    ]
    if rivals:
        message = (
            '%s: a set of "%s" is left out for one of "%s"; if they are two objects, give each its own number'
        )
        log.warning(message, path, rivals[0][0].name, rivals[0][1].name)
