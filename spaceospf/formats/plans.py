"""Detects the format of a contact plan and calls its parser, or explains what the file contains instead."""

import re
from collections.abc import Callable
from pathlib import Path

from spaceospf.formats import csv_plan, ion
from spaceospf.formats.elements import contains_elements
from spaceospf.formats.ephemerides import contains_ephemeris
from spaceospf.formats.json_plan import parse_json_plan
from spaceospf.formats.sites import contains_sites
from spaceospf.formats.text import first_content
from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import InputError

_BY_EXTENSION: dict[str, Callable[[Path, str], ContactPlan]] = {
    ".json": parse_json_plan,
    ".ionrc": ion.parse_ionrc,
    ".csv": csv_plan.parse_csv_plan,
}


def is_plan(path: Path, text: str) -> bool:
    return _parser(path, text) is not None


def parse_plan(path: Path, text: str, loaded_at: float | None = None) -> ContactPlan:
    """Parse a plan in any format. `loaded_at` is the instant that `+0` means in ION commands that also have dates."""
    if (parser := _parser(path, text)) is None:
        hint = "give ION's commands, HDTN's JSON, or the JSON or CSV of `spaceospf contacts`"
        raise InputError(f"{path}: {scenario_only_hint(path, text) or f'is not a contact plan; {hint}'}")
    return ion.parse_ionrc(path, text, loaded_at) if parser is ion.parse_ionrc else parser(path, text)


def scenario_only_hint(path: Path, text: str) -> str | None:
    """If the file can be used only from a scenario, return a message on what it contains and how to refer to it."""
    if re.search(r"(?m)^[ \t]*+(?:\[\[?[A-Za-z]|tle\b)", text[: 1 << 16]):
        return None
    if contains_elements(text):
        content, key, table = "element sets", "elements", "constellation"
    elif contains_ephemeris(text):
        content, key, table = "a table of states", "oem", "satellite"
    elif contains_sites(text):
        content, key, table = "sites", "file", "site"
    else:
        return None
    return f'holds {content}; name it in a scenario, as `{key} = "{path.name}"` under [[{table}]]'


def _parser(path: Path, text: str) -> Callable[[Path, str], ContactPlan] | None:
    """Choose a parser from the content of the file.

    The extension is used only if the content is not recognized, so that the error comes from the intended
    parser.
    """
    if first_content(text).startswith(("{", "[{")):
        return None if '"MEAN_MOTION"' in text[: 1 << 16].upper() else parse_json_plan
    if ion.COMMAND.search(text):
        return ion.parse_ionrc
    if csv_plan.header_line(text) is not None:
        return csv_plan.parse_csv_plan
    return None if "=" in text or scenario_only_hint(path, text) else _BY_EXTENSION.get(path.suffix.lower())
