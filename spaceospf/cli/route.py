"""The `route` command."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from spaceospf.cli.options import (
    DurationOption,
    Json,
    MetricOption,
    Source,
    duration,
    scenario_from,
)
from spaceospf.cli.output import note, print_json, print_table, span
from spaceospf.cli.progress import Progress
from spaceospf.model.contact import UNLIMITED_BPS, ContactPlan, Route
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.size import Size
from spaceospf.model.time import format_duration

if TYPE_CHECKING:
    from spaceospf.routing.tcg.search import TransferPath
    from spaceospf.scenario.model import Scenario


def route(
    source: Source,
    origin: Annotated[str, typer.Option("--from", metavar="A", help="Source node.")],
    destination: Annotated[
        str | None,
        typer.Option(
            "--to",
            metavar="B",
            help="Destination node, or a position as BODY:LATITUDE,LONGITUDE in degrees, such as mars:-5.4,137.8. "
            "The default is every node.",
        ),
    ] = None,
    at: Annotated[
        str,
        typer.Option(
            metavar="D", help="When the data is ready to send, as a time after the start, such as 90s or 2h."
        ),
    ] = "0",
    algorithm: Annotated[
        Literal["sdip", "pls", "cgr", "tcg"] | None,
        typer.Option(
            help="Routing algorithm: shortest delay intermittent pathway (sdip), positional link-trajectory state "
            "(pls), contact graph routing (cgr) or time-varying continuous graph (tcg). Without --size, all "
            "find the same earliest arrival."
        ),
    ] = None,
    max_routes: Annotated[
        int, typer.Option("-k", metavar="N", min=1, max=10**6, help="List the N best routes.")
    ] = 1,
    size: Annotated[
        str | None,
        typer.Option(
            metavar="BYTES",
            help="Size of the data in bytes. Arrival is that of its last byte. The data is one bundle, or with tcg a "
            "stream that may use several contacts.",
        ),
    ] = None,
    buffer: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NODE=]BYTES",
            help="With tcg, the buffer size in bytes of every relay, or of the named node. May be given more than "
            "once.",
        ),
    ] = None,
    method: Annotated[
        Literal["yen", "first-ended", "first-depleted"] | None,
        typer.Option(help="How CGR finds each further route for -k. The default is yen."),
    ] = None,
    margin: Annotated[
        bool,
        typer.Option(
            "--margin",
            help="Add the safety margins of Schedule-Aware Bundle Routing (SABR) to light times and to the size.",
        ),
    ] = False,
    metric: MetricOption = "latency",
    lookahead: Annotated[
        str | None,
        typer.Option(
            metavar="D",
            help="Use only the part of the contact plan within this time after --at, such as 10min or 2h.",
        ),
    ] = None,
    length: DurationOption = None,
    as_json: Json = False,
) -> None:
    """Find the best route through a contact plan.

    The data may wait at a node until the next link is up.
    """
    from spaceospf.formats.export import route_fields
    from spaceospf.model.passes import join_passes
    from spaceospf.routing.cgr.candidates import volume_consumption
    from spaceospf.routing.cgr.indexed_search import IndexedContactGraph
    from spaceospf.routing.cgr.route_lists import cgr_routes, over_passes
    from spaceospf.routing.cgr.search import OWLT_MARGIN, Constraints
    from spaceospf.routing.intermittent.search import find_routes
    from spaceospf.scenario.places import closest, parse_place
    from spaceospf.study.contacts import shared_plan
    from spaceospf.study.jobs import Workers

    ready, lookahead_s = (
        duration("--at", at),
        None if lookahead is None else duration("--lookahead", lookahead),
    )
    if algorithm == "sdip" and metric != "latency":
        raise InputError(f"--metric: SDIP supports only latency; for {metric}, use --algorithm pls")
    with error_context("--size"):
        size_bytes = 0 if size is None else Size.parse(size)
    if algorithm == "tcg" and (max_routes > 1 or method or margin or metric != "latency"):
        raise InputError(
            "--algorithm: tcg finds only the earliest completion; remove -k, --method, --margin and --metric"
        )
    if buffer and not (algorithm == "tcg" and size_bytes):
        raise InputError("--buffer: needs --algorithm tcg and --size")
    # Only CGR supports these options. For a single route without a size, the other algorithms give the same
    # result.
    use_cgr = algorithm == "cgr" or max_routes > 1 or size_bytes or method or margin
    if use_cgr and metric != "latency":
        raise InputError(
            f"--metric: CGR, -k and --size support only latency; for {metric}, use --algorithm pls alone"
        )
    scenario = scenario_from(source, length)
    with error_context("--from"):
        scenario.router(origin)
    with error_context("--to"):
        place = None if destination is None or destination in scenario.routers else parse_place(destination)
        to = None if destination is None or place else scenario.router(destination).name
        if place and not any(member.trajectories for member in scenario.routers.values()):
            raise InputError("a contact plan does not say where its nodes are; name a node instead")

    with Progress("predicting contacts", unit="parts") as progress:
        plan = shared_plan(scenario, Workers(), progress.update).usable_from(origin)
        known = plan if lookahead_s is None else plan.until(ready + lookahead_s)
    if algorithm == "tcg" and size_bytes:
        if place:
            raise InputError("--to: tcg needs a node, not a position; name a node instead")
        _print_transfers(scenario, known, (origin, to), ready, size_bytes, buffer or [], as_json)
        return
    with Progress("searching for routes"):
        if use_cgr:
            graph = IndexedContactGraph(join_passes(known.contacts), OWLT_MARGIN * margin)
            constraints = Constraints(volume_consumption(size_bytes) if margin and size_bytes else size_bytes)
            routes = cgr_routes(
                graph, origin, ready, to, 1 if place else max_routes, constraints, method or "yen"
            )
            routes = over_passes(routes, (), constraints.size)
        else:
            use_sdip = (algorithm or scenario.routing.algorithm) == "sdip"
            routes = find_routes(
                plan, origin, ready, use_sdip=use_sdip, metric=metric, lookahead_s=lookahead_s, to=to
            )
            routes = over_passes(routes, known.contacts)
    if place and (nearest := closest(scenario, routes, place)):
        routes = [nearest[0]]
        note(
            f"the closest node in reach is {nearest[0].destination}, {nearest[1]:,.0f} km from {destination}"
        )
    elif to is None:
        routes = [] if place else [found for found in routes if found.hops]

    if as_json:
        print_json({"routes": [route_fields(found) for found in routes]})
    elif len(routes) > 1 and destination is not None:
        print_table(
            ["arrival (s)", "volume (bytes)", "contacts, each with its start and end"],
            ([f"{r.arrival:.6f}", _format_volume(r, ".0f"), _format_contacts(r)] for r in routes),
        )
    elif routes and destination is not None:
        _print_hops(routes[0], ready, size_bytes)
    elif routes:
        print_table(
            ["to", "arrival (s)", "hops", "first hop", "bit/s", "reliability", "J/bit"],
            (
                [r.destination, f"{r.arrival:.6f}", len(r.hops), r.hops[0].destination, *_route_metrics(r)]
                for r in routes
            ),
        )
    if not routes:
        limits = f"between {format_duration(ready)} and the end, at {format_duration(scenario.duration_s)}"
        longer = "--duration" if lookahead is None else "--lookahead or --duration"
        whole = f" that carries {size_bytes:,} bytes as one bundle" if size_bytes else ""
        note(
            f"no route from {origin} to {destination or 'anywhere'}{whole} {limits}; a longer {longer} may find one"
        )
        raise typer.Exit(1)


def _route_metrics(found: Route) -> tuple[str, str, str]:
    bandwidth = f"{found.bandwidth:.0f}" if found.bandwidth < UNLIMITED_BPS else "unlimited"
    return bandwidth, f"{found.reliability:.6g}", f"{found.energy:.3g}"


def _format_volume(found: Route, style: str) -> str:
    return "unlimited" if found.hops and found.bandwidth >= UNLIMITED_BPS else format(found.volume, style)


def _format_contacts(found: Route) -> str:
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
    print(f"\nArrives after {takes}; the route can carry {_format_volume(found, ',.0f')} bytes.")
    if found.hops:
        print(
            "Its slowest hop has {} bit/s, its reliability is {}, and it takes {} J a bit.".format(
                *_route_metrics(found)
            )
        )


def _print_transfers(
    scenario: "Scenario",
    plan: ContactPlan,
    ends: tuple[str, str | None],
    ready: float,
    size: int,
    buffers: list[str],
    as_json: bool,
) -> None:
    """Print the earliest completion of a transfer that may use several contacts, for `--algorithm tcg`."""
    from spaceospf.routing.tcg.search import ContinuousGraph

    source, destination = ends
    best: dict[str, TransferPath] = {}
    with Progress("searching for routes"):
        for transfer in ContinuousGraph(plan.contacts, _buffer_limits(scenario, buffers)).transfer_paths(
            source, ready, size, destination
        ):
            if transfer.nodes[-1] == destination or (destination is None and transfer.hops):
                best.setdefault(transfer.nodes[-1], transfer)
                if destination:
                    break
    if as_json:
        print_json({"routes": [_transfer_fields(transfer, size) for transfer in best.values()]})
    elif destination in best:
        rows = (
            [contact.source, contact.destination, f"{start:.6f}", f"{end:.6f}", f"{part:.0f}"]
            for hop in best[destination].hops
            for contact, start, end, part in hop
        )
        print_table(["from", "to", "sends from (s)", "until (s)", "bytes"], rows)
        print(f"\nThe last byte arrives after {span(round(best[destination].arrival - ready, 6))}.")
    elif best:
        rows = (
            [node, f"{transfer.arrival:.6f}", " ".join(transfer.nodes[1:-1])]
            for node, transfer in best.items()
        )
        print_table(["to", "arrival (s)", "by"], rows)
    if not best:
        hint = "a longer --duration may find one"
        note(f"no path from {source} to {destination or 'anywhere'} can carry {size:,} bytes; {hint}")
        raise typer.Exit(1)


def _buffer_limits(scenario: "Scenario", buffers: list[str]) -> dict[str, float]:
    """Parse the `--buffer` options. An option that names a node overrides one that does not."""
    limits: dict[str, float] = {}
    with error_context("--buffer"):
        for node, _, size in sorted(
            (text.rpartition("=") for text in buffers), key=lambda parts: bool(parts[0])
        ):
            limits |= dict.fromkeys(
                [scenario.router(node).name] if node else scenario.routers, Size.parse(size)
            )
    return limits


def _transfer_fields(transfer: "TransferPath", size: int) -> dict[str, object]:
    from spaceospf.formats.export import contact_fields

    bursts = [burst for hop in transfer.hops for burst in hop]
    return {
        "to": transfer.nodes[-1],
        "arrival": round(transfer.arrival, 9),
        "volume": size,
        "hops": [contact_fields(contact) for contact in dict.fromkeys(burst.contact for burst in bursts)],
        "sends": [
            {"from": contact.source, "to": contact.destination, "start": start, "end": end, "bytes": part}
            for contact, start, end, part in bursts
        ],
        "buffers": {node: round(hold.size) for node, hold in transfer.holds()},
    }
