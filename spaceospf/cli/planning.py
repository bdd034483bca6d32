"""`contacts`, `route` and `check`: questions about a file, with nothing running."""

from typing import Annotated, Literal

import typer

from spaceospf.cli.options import (
    DurationOption,
    Html,
    Jobs,
    Json,
    MetricOption,
    Scheduler,
    Source,
    duration,
    scenario_from,
)
from spaceospf.cli.output import count, note, print_json, print_table
from spaceospf.model.contact import Route
from spaceospf.model.errors import InputError, blame
from spaceospf.model.gc_pause import gc_paused
from spaceospf.model.ids import dotted
from spaceospf.model.size import Size
from spaceospf.model.time import format_duration, format_instant


@gc_paused()
def contacts(
    source: Source,
    style: Annotated[Literal["table", "json", "csv", "ion", "hdtn"], typer.Option("--format")] = "table",
    length: DurationOption = None,
    html: Html = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """List when each link is up, with its delay and rate."""
    from spaceospf.formats import export
    from spaceospf.study.contacts import shared_plan
    from spaceospf.study.jobs import Workers

    workers = Workers(jobs, scheduler)
    scenario = scenario_from(source, length)
    if html:
        from spaceospf.scenario.web_view import scene
        from spaceospf.web.document import write_page

        write_page(html, scene(scenario, (scenario.start, scenario.end)))
    plan = shared_plan(scenario, workers)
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
        str | None,
        typer.Option(
            "--to", metavar="B", help="A node, or a place such as mars:-5.4,137.8; by default, all."
        ),
    ] = None,
    at: Annotated[str, typer.Option(metavar="D", help="When it is ready, from the start.")] = "0",
    algorithm: Annotated[
        Literal["sdip", "pls", "cgr", "tcg"] | None,
        typer.Option(help="Without --size, all give the same best arrival."),
    ] = None,
    most: Annotated[
        int, typer.Option("-k", metavar="N", min=1, max=10**6, help="List the N best routes.")
    ] = 1,
    size: Annotated[
        str | None,
        typer.Option(metavar="BYTES", help="Time the last byte of one bundle, or with tcg of a stream."),
    ] = None,
    buffer: Annotated[
        list[str] | None,
        typer.Option(metavar="[NODE=]BYTES", help="For tcg: the buffer of every relay, or of one."),
    ] = None,
    method: Annotated[
        Literal["yen", "first-ended", "first-depleted"] | None,
        typer.Option(help="How CGR finds each next route; by default, yen."),
    ] = None,
    margin: Annotated[
        bool, typer.Option("--margin", help="Add SABR's margins to light times and to the size.")
    ] = False,
    metric: MetricOption = "latency",
    lookahead: Annotated[
        str | None, typer.Option(metavar="D", help="Know only this much of the future.")
    ] = None,
    length: DurationOption = None,
    as_json: Json = False,
) -> None:
    """Find the best route, waiting for links where need be."""
    from spaceospf.formats.export import route_fields
    from spaceospf.routing.cgr.candidates import volume_consumption
    from spaceospf.routing.cgr.indexed_search import IndexedContactGraph
    from spaceospf.routing.cgr.search import OWLT_MARGIN, Constraints
    from spaceospf.routing.intermittent.search import cgr_routes, find_routes
    from spaceospf.scenario.places import closest, parse_place
    from spaceospf.study.contacts import shared_plan
    from spaceospf.study.jobs import Workers

    ready, lookahead_s = (
        duration("--at", at),
        None if lookahead is None else duration("--lookahead", lookahead),
    )
    if algorithm == "sdip" and metric != "latency":
        raise InputError(f"--metric: SDIP knows only latency; for {metric}, use --algorithm pls")
    with blame("--size"):
        size_bytes = 0 if size is None else Size.parse(size)
    if algorithm == "tcg" and (most > 1 or method or margin or metric != "latency"):
        raise InputError(
            "--algorithm: tcg finds the one earliest completion; remove -k, --method, --margin and --metric"
        )
    if buffer and not (algorithm == "tcg" and size_bytes):
        raise InputError("--buffer: needs --algorithm tcg and --size")
    # Only CGR knows these, and for one route of no size the others agree with it.
    use_cgr = algorithm == "cgr" or most > 1 or size_bytes or method or margin
    if use_cgr and metric != "latency":
        raise InputError(
            f"--metric: CGR, -k and --size know only latency; for {metric}, use --algorithm pls alone"
        )
    scenario = scenario_from(source, length)
    with blame("--from"):
        scenario.member(origin)
    with blame("--to"):
        place = None if goal is None or goal in scenario.members else parse_place(goal)
        to = None if goal is None or place else scenario.member(goal).name
        if place and not any(member.course for member in scenario.members.values()):
            raise InputError("a plan does not say where its nodes are; name one")

    plan = shared_plan(scenario, Workers())
    known = plan if lookahead_s is None else plan.until(ready + lookahead_s)
    if algorithm == "tcg" and size_bytes:
        from spaceospf.cli.streams import print_streams

        if place:
            raise InputError("--to: tcg needs a node, and not a place; name one")
        print_streams(scenario, known, (origin, to), ready, size_bytes, buffer or [], as_json)
        return
    if use_cgr:
        graph = IndexedContactGraph(known.contacts, OWLT_MARGIN * margin)
        terms = Constraints(volume_consumption(size_bytes) if margin and size_bytes else size_bytes)
        routes = cgr_routes(graph, origin, ready, to, 1 if place else most, terms, method or "yen")
    else:
        use_sdip = (algorithm or scenario.routing.algorithm) == "sdip"
        routes = find_routes(
            plan, origin, ready, use_sdip=use_sdip, metric=metric, lookahead_s=lookahead_s, to=to
        )
    if place and (nearest := closest(scenario, routes, place)):
        routes = [nearest[0]]
        note(f"the closest node in reach is {nearest[0].destination}, {nearest[1]:,.0f} km from {goal}")
    elif to is None:
        routes = [] if place else [found for found in routes if found.hops]

    if as_json:
        print_json({"routes": [route_fields(found) for found in routes]})
    elif len(routes) > 1 and goal is not None:
        print_table(
            ["arrival (s)", "volume (bytes)", "contacts, each with its start and end"],
            ([f"{r.arrival:.6f}", f"{r.volume:.0f}", _itinerary(r)] for r in routes),
        )
    elif routes and goal is not None:
        _print_hops(routes[0], ready, size_bytes)
    elif routes:
        print_table(
            ["to", "arrival (s)", "hops", "first hop", "bit/s", "reliability", "J/bit"],
            (
                [r.destination, f"{r.arrival:.6f}", len(r.hops), r.hops[0].destination, *_merits(r)]
                for r in routes
            ),
        )
    if not routes:
        limits = f"between {format_duration(ready)} and the end, at {format_duration(scenario.duration_s)}"
        longer = "--duration" if lookahead is None else "--lookahead or --duration"
        whole = f" that carries {size_bytes:,} bytes as one bundle" if size_bytes else ""
        note(
            f"no route from {origin} to {goal or 'anywhere'}{whole} {limits}; a longer {longer} may find one"
        )
        raise typer.Exit(1)


def _merits(found: Route) -> tuple[str, str, str]:
    return f"{found.bandwidth:.0f}", f"{found.reliability:.6g}", f"{found.energy:.3g}"


def _itinerary(found: Route) -> str:
    return ", ".join(
        f"{hop.source} > {hop.destination} [{hop.start:.10g} {hop.end:.10g}]" for hop in found.hops
    )


def _print_hops(found: Route, ready: float, size_bytes: int) -> None:
    rows, now = [], ready
    for hop, departure in zip(found.hops, found.departures, strict=True):
        wait = format_duration(round(departure - now, 6))
        now = departure + hop.delay + (size_bytes and size_bytes * 8 / hop.rate)
        rows.append([hop.source, hop.destination, wait, f"{departure:.6f}", f"{now:.6f}"])
    print_table(["from", "to", "waits", "leaves (s)", "arrives (s)"], rows)
    takes = format_duration(round(found.arrival - ready, 6))
    print(f"\nArrives after {takes}; the route can carry {found.volume:,.0f} bytes.")
    if found.hops:
        print(
            "Its slowest hop has {} bit/s, its reliability is {}, and it takes {} J a bit.".format(
                *_merits(found)
            )
        )


def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A router configuration, or any SOURCE.")],
) -> None:
    """Say whether a file is sound, and what it describes."""
    from spaceospf.formats.plans import is_plan
    from spaceospf.formats.text import read_text
    from spaceospf.node.config import RouterConfig, load_config, load_static_plan
    from spaceospf.scenario.load import load_scenario, locate, parse_document
    from spaceospf.scenario.schema import ScenarioFile

    path = locate(file)
    if path.is_fifo():
        raise InputError(f"{file}: is a pipe, and `check` must read it twice; save it as a file")
    text = read_text(path, warn=False)
    document = {} if is_plan(path, text) else parse_document(file, text)
    as_router, as_scenario = (
        len({key.lower() for key in document} & set(kind.__struct_fields__))
        for kind in (RouterConfig, ScenarioFile)
    )
    if as_router > as_scenario or (as_router == as_scenario and "dtn" in document):
        config = load_config(path)
        interfaces = ", ".join(f"{i.name} ({i.kind}, area {dotted(i.area_id)})" for i in config.interface)
        if config.dtn:
            with blame(file):
                load_static_plan(config.dtn, 0.0)
        peers = f" and {count(len(config.dtn.peer), 'static peer')}" if config.dtn else ""
        print(f"{file}: {config.title}, with {interfaces or 'no interfaces'}{peers}")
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
