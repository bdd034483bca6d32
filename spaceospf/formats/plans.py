"""Contact plans in: which format a file is in, or what it holds instead."""

import re
from collections.abc import Callable
from pathlib import Path

from spaceospf.formats import csv_plan, ion
from spaceospf.formats.elements import holds_elements
from spaceospf.formats.json_plan import parse_json_plan
from spaceospf.formats.sites import holds_sites
from spaceospf.formats.text import opening
from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import InputError

_BY_EXTENSION = {".json": parse_json_plan, ".ionrc": ion.parse_ionrc, ".csv": csv_plan.parse_csv_plan}


def is_plan(path: Path, text: str) -> bool:
    return _parser(path, text) is not None


def parse_plan(path: Path, text: str) -> ContactPlan:
    if (parser := _parser(path, text)) is None:
        mend = "give ION's commands, HDTN's JSON, or the JSON or CSV of `spaceospf contacts`"
        raise InputError(f"{path}: {misplaced(path, text) or f'is not a contact plan; {mend}'}")
    return parser(path, text)


def misplaced(path: Path, text: str) -> str | None:
    """If it is a file that only a scenario can name, what it holds and how to name it."""
    if re.search(r"(?m)^[ \t]*+(?:\[\[?[A-Za-z]|tle\b)", text[: 1 << 16]):
        return None
    if holds_elements(text):
        holds, key, table = "element sets", "elements", "constellation"
    elif re.search(r"(?mi)CCSDS_OEM_VERS|^META_START", text[: 1 << 16]):
        holds, key, table = "a table of states", "oem", "satellite"
    elif holds_sites(text):
        holds, key, table = "sites", "file", "site"
    else:
        return None
    return f'holds {holds}; name it in a scenario, as `{key} = "{path.name}"` under [[{table}]]'


def _parser(path: Path, text: str) -> Callable[[Path, str], ContactPlan] | None:
    """By what the file holds. Its name counts only where that says nothing, so that the error fits."""
    if opening(text).startswith(("{", "[{")):
        return None if '"MEAN_MOTION"' in text[: 1 << 16].upper() else parse_json_plan
    if ion.COMMAND.search(text):
        return ion.parse_ionrc
    if csv_plan.header_line(text) is not None:
        return csv_plan.parse_csv_plan
    return None if "=" in text or misplaced(path, text) else _BY_EXTENSION.get(path.suffix.lower())
