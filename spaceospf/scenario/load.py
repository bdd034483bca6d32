"""Loads a SOURCE argument, which is the name of a built-in scenario, a scenario file or a contact plan."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spaceospf.formats.ephemerides import contains_ephemeris
from spaceospf.formats.geojson import contains_geojson, is_json
from spaceospf.formats.locate import with_line
from spaceospf.formats.plans import is_plan, parse_plan, scenario_only_hint
from spaceospf.formats.text import read_text
from spaceospf.formats.toml import convert, normalize_case, parse_toml
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.gc_pause import gc_paused
from spaceospf.scenario.builders.scenario import ScenarioBuilder
from spaceospf.scenario.built_in import BUILT_IN
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.schema import ScenarioFile


def locate(source: str | os.PathLike[str]) -> Path:
    name = os.fspath(source)
    if name in BUILT_IN:
        return BUILT_IN[name]
    if not os.path.exists(name):
        hint = "check the path" if os.sep in name or "." in name else suggest(name, BUILT_IN)
        raise InputError(f"{name}: is neither a file nor a built-in scenario; {hint}")
    return Path(name)


@gc_paused()
def load_scenario(
    source: str | os.PathLike[str],
    edit: Callable[[dict[str, Any]], None] | None = None,
    duration_s: float | None = None,
) -> Scenario:
    """Load and validate a scenario, or raise `InputError`. `edit` may change its tables before validation."""
    name, path = os.fspath(source), locate(source)
    text = read_text(path)
    is_other_json = is_json(text) and (contains_geojson(text) or contains_ephemeris(text))
    if is_other_json and (problem := scenario_only_hint(path, text)):
        raise InputError(f"{name}: {problem}")
    plan = parse_plan(path, text) if is_plan(path, text) else None
    if plan is not None and not plan.nodes:
        raise InputError(f"{name}: is a contact plan with no contact in it; add some")
    document = normalize_case(parse_document(name, text), ScenarioFile) if plan is None else {}
    if isinstance(document.get("sites"), list | dict):
        raise InputError(
            f'{name}: sites: names one CSV file; did you mean "site", under [[double brackets]]?'
        )
    if edit:
        edit(document)
    # Keplerian elements are checked against the radius of their body while they are read, so copy the body
    # into them first.
    for table in document["satellite"] if isinstance(document.get("satellite"), list) else ():
        if isinstance(table, dict) and isinstance(table.get("kepler"), dict) and "body" in table:
            table["kepler"].setdefault("body", table["body"])
    # An edited value has no line number in the file.
    with with_line(name, "" if edit or plan else text):
        return ScenarioBuilder(
            name, path.parent, convert(name, document, ScenarioFile), plan, duration_s
        ).build()


def parse_document(name: str, text: str) -> dict[str, Any]:
    """Parse the TOML of a scenario or a router configuration, with a hint if the file has another format."""
    try:
        return parse_toml(name, text)
    except InputError:
        if problem := scenario_only_hint(Path(name), text):
            raise InputError(f"{name}: {problem}") from None
        if not re.search(r"=|(?m:^[ \t]*+\[)", text):
            hint = "a scenario has lines of `key = value`, and a table of contacts or sites needs its header"
            raise InputError(f"{name}: is neither TOML nor a contact plan; {hint}") from None
        raise
