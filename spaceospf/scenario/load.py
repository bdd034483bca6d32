"""A SOURCE on the command line into a Scenario: a built-in's name, a scenario file or a contact plan."""

import os
from pathlib import Path

from spaceospf.formats.plans import is_plan, parse_plan
from spaceospf.formats.settings import convert, parse_toml
from spaceospf.formats.text import read_text
from spaceospf.model.errors import InputError, suggest
from spaceospf.scenario.build import Builder
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.schema import ScenarioFile

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "builtin").glob("*.toml"))}


def locate(source: str | os.PathLike[str]) -> Path:
    name = os.fspath(source)
    if name in BUILT_IN:
        return BUILT_IN[name]
    if not os.path.exists(name):
        mend = "check the path" if os.sep in name or "." in name else suggest(name, BUILT_IN)
        raise InputError(f"{name}: is neither a file nor a built-in scenario; {mend}")
    return Path(name)


def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Raises `InputError`."""
    name, path = os.fspath(source), locate(source)
    text = read_text(path)
    if is_plan(path, text):
        return Builder(name, path.parent, ScenarioFile(), parse_plan(path, text)).build()
    document = parse_toml(name, text)
    # Elements are checked against their body's radius as they are read, so they need to know it by then.
    for table in document["satellite"] if isinstance(document.get("satellite"), list) else ():
        if isinstance(table, dict) and isinstance(table.get("kepler"), dict) and "body" in table:
            table["kepler"].setdefault("body", table["body"])
    return Builder(name, path.parent, convert(name, document, ScenarioFile)).build()
