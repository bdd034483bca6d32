"""A SOURCE on the command line into a Scenario: a built-in's name, a scenario file or a contact plan."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spaceospf.formats.locate import with_line
from spaceospf.formats.plans import is_plan, misplaced, parse_plan
from spaceospf.formats.text import read_text
from spaceospf.formats.toml import convert, in_our_case, parse_toml
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.gc_pause import gc_paused
from spaceospf.scenario.builders.scenario import Builder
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


@gc_paused()
def load_scenario(
    source: str | os.PathLike[str],
    edit: Callable[[dict[str, Any]], None] | None = None,
    duration_s: float | None = None,
) -> Scenario:
    """`edit` may change the file's tables before they are checked. Raises `InputError`."""
    name, path = os.fspath(source), locate(source)
    text = read_text(path)
    plan = parse_plan(path, text) if is_plan(path, text) else None
    if plan is not None and not plan.nodes:
        raise InputError(f"{name}: is a contact plan with no contact in it; add some")
    document = in_our_case(parse_document(name, text), ScenarioFile) if plan is None else {}
    if isinstance(document.get("sites"), list | dict):
        raise InputError(
            f'{name}: sites: names one CSV file; did you mean "site", under [[double brackets]]?'
        )
    if edit:
        edit(document)
    # Elements are checked against their body's radius as they are read, so they need to know it by then.
    for table in document["satellite"] if isinstance(document.get("satellite"), list) else ():
        if isinstance(table, dict) and isinstance(table.get("kepler"), dict) and "body" in table:
            table["kepler"].setdefault("body", table["body"])
    # A value that was edited in is on no line.
    with with_line(name, "" if edit or plan else text):
        return Builder(name, path.parent, convert(name, document, ScenarioFile), plan, duration_s).build()


def parse_document(name: str, text: str) -> dict[str, Any]:
    """A scenario or a router's configuration."""
    try:
        return parse_toml(name, text)
    except InputError:
        if problem := misplaced(Path(name), text):
            raise InputError(f"{name}: {problem}") from None
        if not re.search(r"=|(?m:^[ \t]*+\[)", text):
            mend = "a scenario has lines of `key = value`, and a table of contacts or sites needs its header"
            raise InputError(f"{name}: is neither TOML nor a contact plan; {mend}") from None
        raise
