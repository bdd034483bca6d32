"""The `check` command."""

import logging
import time
from typing import TYPE_CHECKING, Annotated

import typer

from spaceospf.cli.completion import complete_source
from spaceospf.cli.output import count
from spaceospf.cli.progress import Progress
from spaceospf.model.errors import InputError, error_context, printable
from spaceospf.model.ids import dotted
from spaceospf.model.time import format_duration, format_instant

if TYPE_CHECKING:
    from spaceospf.scenario.model import Scenario

log = logging.getLogger(__name__)

_PIECES_NAMED = 5


def check(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="A router configuration, a built-in scenario, a scenario file or a contact plan.",
            autocompletion=complete_source,
        ),
    ],
) -> None:
    """Validate a configuration, scenario or contact plan.

    If the file is valid, a summary of its contents is printed, with the shells in any orbital elements. There is
    a warning if the network is in pieces.
    """
    from spaceospf.dtn.tls.credentials import tls_warnings
    from spaceospf.formats.plans import is_plan
    from spaceospf.formats.text import read_text
    from spaceospf.node.config import RouterConfig, load_config
    from spaceospf.node.static_plan import load_static_plan
    from spaceospf.scenario.load import load_scenario, locate, parse_document
    from spaceospf.scenario.schema import ScenarioFile

    path = locate(file)
    if path.is_fifo():
        raise InputError(f"{file}: is a pipe, and `check` must read it twice; save it as a file")
    with Progress(f"reading {file}"):
        text = read_text(path, warn=False)
        document = {} if is_plan(path, text) else parse_document(file, text)
    as_router, as_scenario = (
        len({key.lower() for key in document} & set(kind.__struct_fields__))
        for kind in (RouterConfig, ScenarioFile)
    )
    if as_router > as_scenario or (as_router == as_scenario and "dtn" in document):
        with Progress(f"loading {file}"):
            config = load_config(path)
        interfaces = ", ".join(f"{i.name} ({i.kind}, area {dotted(i.area_id)})" for i in config.interface)
        if config.dtn:
            with error_context(file), Progress("loading its contact plan"):
                load_static_plan(config.dtn, None)
            for warning in tls_warnings(config.dtn, time.time()):
                log.warning("%s: %s", file, warning)
        peers = f" and {count(len(config.dtn.peer), 'static peer')}" if config.dtn else ""
        print(f"{file}: {config.title}, with {interfaces or 'no interfaces'}{peers}")
        return
    with Progress(f"loading {file}"):
        scenario = load_scenario(file)
    parts = {
        "router": scenario.routers,
        "possible link": scenario.links,
        "flow": scenario.flows,
        "fault": scenario.faults,
    }
    counts = ", ".join(count(len(items), noun) for noun, items in parts.items())
    print(f"{file}: {counts}; {format_duration(scenario.duration_s)} from {format_instant(scenario.start)}")
    _print_shells(scenario)
    with Progress("checking that the network is connected"):
        _warn_of_pieces(scenario)
        try:
            scenario.check_routable()
        except InputError as error:
            log.warning("%s", error)


def _print_shells(scenario: "Scenario") -> None:
    for found in scenario.found_shells:
        print(
            f"{found.constellation}: {count(len(found.shells), 'shell')}, {count(len(found.spares), 'spare')}"
        )
        for shell in found.shells:
            print(f"  {count(len(shell), 'satellite')} in {shell.shape}, at {shell.orbit}")


def _warn_of_pieces(scenario: "Scenario") -> None:
    from spaceospf.scenario.connectivity import find_pieces

    if len(pieces := find_pieces(scenario)) < 2:
        return
    named = [
        printable(first) + (f" with {count(len(others), 'other')}" if others else " alone")
        for first, *others in pieces[:_PIECES_NAMED]
    ]
    log.warning(
        "%s: the network is in %s that no link joins during the run: %s; "
        "add a site or a link between them, or lengthen the run",
        scenario.name,
        count(len(pieces), "piece"),
        ", ".join(named) + (f" and {len(pieces) - len(named):,} more" if len(pieces) > len(named) else ""),
    )
