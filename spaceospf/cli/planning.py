"""`contacts`, `route` and `check`: questions about a file, with nothing running."""

from typing import Annotated, Literal

import typer

from spaceospf.cli.options import DurationOption, Json, Source, duration, scenario_from
from spaceospf.cli.output import count, note, print_json, print_table
from spaceospf.model.contact import Route
from spaceospf.model.errors import InputError
from spaceospf.model.ids import dotted
from spaceospf.model.time import format_duration, format_instant


def contacts(
    source: Source,
    style: Annotated[Literal["table", "json", "csv", "ion", "hdtn"], typer.Option("--format")] = "table",
    length: DurationOption = None,
) -> None:
    """List when each link is up, with its delay and rate."""
    from spaceospf.formats import export
    from spaceospf.scenario.plan import contact_plan

    plan = contact_plan(scenario_from(source, length))
    if style == "table":
        print_table(
            ["from", "to", "start (s)", "end (s)", "delay (ms)", "rate (bit/s)"],
            (
                [
                    c.source,
                    c.destination,
                    f"{c.start:.3f}",
                    f"{c.end:.3f}",
                    f"{c.delay * 1e3:.3f}",
                    f"{c.rate:.0f}",
                ]
                for c in plan.contacts
            ),
        )
    else:
        writers = {"json": export.as_json, "csv": export.as_csv, "ion": export.as_ion, "hdtn": export.as_hdtn}
        print(writers[style](plan), end="")
    if not plan.contacts:
        note(f"{source} has no contacts: no two routers that may link are ever in view")
        raise typer.Exit(1)


def route(
    source: Source,
    origin: Annotated[str, typer.Option("--from", metavar="A", help="Where the data is.")],
    goal: Annotated[
        str | None, typer.Option("--to", metavar="B", help="Where it goes; by default, everywhere.")
    ] = None,
    at: Annotated[str, typer.Option(metavar="D", help="When it is ready, from the start.")] = "0",
    algorithm: Annotated[
        Literal["sdip", "pls"] | None, typer.Option(help="Both give the same arrivals.")
    ] = None,
    length: DurationOption = None,
    as_json: Json = False,
) -> None:
    """Find the earliest arrival, waiting for links where need be."""
    from spaceospf.formats.export import route_fields
    from spaceospf.routing import pls, sdip
    from spaceospf.scenario.plan import contact_plan

    ready = duration("--at", at)
    scenario = scenario_from(source, length)
    for flag, name in (("--from", origin), ("--to", goal)):
        try:
            scenario.member(origin if name is None else name)
        except InputError as error:
            raise InputError(f"{flag}: {error}") from None

    plan = contact_plan(scenario)
    if (algorithm or scenario.routing.algorithm) == "sdip":
        reached = sdip.earliest_routes(plan, origin, ready, goal)
    else:
        reached = pls.earliest_routes(plan, origin, ready)
    wanted = (found for name, found in reached.items() if (name != origin if goal is None else name == goal))
    routes = sorted(wanted, key=lambda found: (found.arrival, found.destination))

    if as_json:
        print_json({"routes": [route_fields(found) for found in routes]})
    elif routes and goal is not None:
        _print_hops(routes[0], ready)
    elif routes:
        rows = ([r.destination, f"{r.arrival:.6f}", len(r.hops), r.hops[0].destination] for r in routes)
        print_table(["to", "arrival (s)", "hops", "first hop"], rows)
    if not routes:
        limits = f"between {format_duration(ready)} and the end, at {format_duration(scenario.duration_s)}"
        note(f"no route from {origin} to {goal or 'anywhere'} {limits}; a longer --duration may find one")
        raise typer.Exit(1)


def _print_hops(found: Route, ready: float) -> None:
    rows, now = [], ready
    for hop, departure in zip(found.hops, found.departures, strict=True):
        wait = format_duration(round(departure - now, 6))
        now = departure + hop.delay
        rows.append([hop.source, hop.destination, wait, f"{departure:.6f}", f"{now:.6f}"])
    print_table(["from", "to", "waits", "leaves (s)", "arrives (s)"], rows)
    takes = format_duration(round(found.arrival - ready, 6))
    print(f"\nArrives after {takes}; the route can carry {found.volume:,.0f} bytes.")


def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A router configuration, or any SOURCE.")],
) -> None:
    """Say whether a file is sound, and what it describes."""
    from spaceospf.formats.plans import is_plan
    from spaceospf.formats.settings import parse_toml
    from spaceospf.formats.text import read_text
    from spaceospf.node.config import RouterConfig, load_config
    from spaceospf.scenario.load import load_scenario, locate
    from spaceospf.scenario.schema import ScenarioFile

    path = locate(file)
    text = read_text(path)
    keys = set() if is_plan(path, text) else parse_toml(file, text).keys()
    if len(keys & set(RouterConfig.__struct_fields__)) > len(keys & set(ScenarioFile.__struct_fields__)):
        config = load_config(path)
        interfaces = ", ".join(f"{i.name} ({i.kind}, area {dotted(i.area_id)})" for i in config.interface)
        print(f"{file}: router {dotted(config.router_id)}, with {interfaces or 'no interfaces'}")
        return
    scenario = load_scenario(file)
    parts = {
        "router": scenario.members,
        "possible link": scenario.links,
        "flow": scenario.flows,
        "fault": scenario.faults,
    }
    counts = ", ".join(count(len(items), noun) for noun, items in parts.items())
    print(f"{file}: {counts}; {format_duration(scenario.duration_s)} from {format_instant(scenario.start)}")
