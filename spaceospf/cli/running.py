"""`sim`, `daemon` and `show`."""

import contextlib
import gc
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from spaceospf.cli.options import (
    DEFAULT_SOCKET,
    DurationOption,
    Html,
    Json,
    Log,
    Loss,
    MetricOption,
    NoPrediction,
    Pcap,
    Skew,
    Socket,
    Source,
    scenario_from,
)
from spaceospf.cli.output import note, print_json, print_report, print_table, span
from spaceospf.model.time import format_duration

_PROGRESS_S = 5.0


def sim(
    source: Source,
    length: DurationOption = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same run.")] = 0,
    chaos: Annotated[
        bool, typer.Option("--chaos", help="Break things at random, and check that they mend.")
    ] = False,
    pcap: Pcap = None,
    html: Html = None,
    loss: Loss = None,
    skew: Skew = None,
    no_prediction: NoPrediction = False,
    log: Log = False,
    as_json: Json = False,
) -> None:
    """Run a scenario in virtual time. Needs no privileges."""
    from spaceospf.formats.pcap import Capture
    from spaceospf.ospf.router import LogEntry
    from spaceospf.scenario.model import Member
    from spaceospf.scenario.scene import Recording, series
    from spaceospf.sim.chaos import Chaos
    from spaceospf.sim.simulation import Simulation
    from spaceospf.web.document import check_writable, write_page

    gc.set_threshold(
        50_000, 20, 100
    )  # Databases are many and last long, and looking them over frees nothing.
    scenario = scenario_from(source, length, loss, no_prediction, skew)
    recording = Recording(scenario)
    if html:
        check_writable(html)

    def hear(member: Member, entry: LogEntry) -> None:
        if html:
            recording.hear(member.name, entry.time, entry.text)
        if log:
            note(f"{entry.time - scenario.start:10.3f} {member.name}: {entry.text}")

    with (
        contextlib.closing(Capture(pcap, bool(scenario.dtn))) if pcap else contextlib.nullcontext() as capture
    ):
        simulation = (Chaos if chaos else Simulation)(scenario, seed, capture, hear if log or html else None)
        reported = time.monotonic()
        for step in range(1, 1000):
            simulation.run_until(scenario.start + scenario.duration_s * step / 1000)
            if time.monotonic() > reported + _PROGRESS_S:
                reported = time.monotonic()
                note(
                    f"{format_duration(simulation.now - scenario.start)} of {format_duration(scenario.duration_s)}"
                )
        result = simulation.finish()
    if html:
        write_page(html, recording.fields(series(scenario, simulation.probes)))
    print_report(result | {"shortfalls": simulation.shortfalls}, as_json)


def daemon(config: Annotated[Path, typer.Option(metavar="FILE", help="The router's configuration.")]) -> None:
    """Run one router, until SIGTERM or Ctrl-C. SIGHUP reloads its configuration."""
    from spaceospf.daemon.service import run_service

    run_service(config)


def _view(row: dict[str, Any]) -> str | None:
    if row["rises_in"]:
        return f"rises in {span(row['rises_in'])}"
    return row["sets_in"] and f"for {span(row['sets_in'])}"


# For each table, its columns: a key of the row, or a title and how to work out the cell.
_COLUMNS: dict[str, list[str | tuple[str, Callable[[dict[str, Any]], object]]]] = {
    "neighbors": ["name", "state", "interface", "area", "address", ("in view", _view), "link", "reason"],
    "interfaces": [
        "name",
        "kind",
        "area",
        "network",
        "state",
        "address",
        "mtu",
        "designated",
        "full",
        "sending_key",
    ],
    "schedule": [
        "neighbor",
        "interface",
        "what",
        "start",
        ("in", lambda r: span(r["starts_in"])),
        ("for", lambda r: span(r["ends_in"] - r["starts_in"])),
        ("delay", lambda r: span(r["delay"])),
    ],
    "history": ["time", "neighbor", "interface", "state", "event", "reason"],
    "routes": [
        "prefix",
        "type",
        "router",
        "neighbor",
        ("via", lambda r: " ".join(hop["via"] for hop in r["next_hops"])),
        ("interface", lambda r: " ".join(hop["interface"] for hop in r["next_hops"])),
    ],
    "database": [
        "scope",
        "type",
        "router_id",
        "id",
        "sequence",
        ("expires", lambda r: span(r["expires_in"])),
        "summary",
    ],
    "areas": [
        ("area", lambda r: "   " * (r["depth"] - 1) + "+- " * (r["depth"] > 0) + r["name"]),
        "kind",
        ("ours on", lambda r: " ".join(r["interfaces"]) or None),
        "lsas",
        (
            "members (* joins it to an area above)",
            lambda r: " ".join(m + "*" * (m in r["borders"]) for m in r["members"]),
        ),
    ],
    "routers": [
        "router_id",
        "name",
        "method",
        "body",
        ("parameters", lambda r: " ".join(f"{k}={v:.10g}" for k, v in r["parameters"].items())),
    ],
    "paths": [
        "to",
        ("arrives in", lambda r: span(r["arrival"])),
        ("by", lambda r: " ".join(h["to"] for h in r["hops"])),
    ],
    "bundles": [
        "id",
        "to",
        ("bytes", lambda r: f"{r['size']}" + ("" if r["offset"] is None else f" at {r['offset']}")),
        "priority",
        "state",
        ("for", lambda r: span(r["until"])),
        ("arrives in", lambda r: span(r["arrives_in"])),
        ("expires in", lambda r: span(r["expires_in"])),
        "why",
    ],
    "contacts": [
        "from",
        ("to", lambda r: r["to"] + " (summary)" * r["is_summary"]),
        ("starts in", lambda r: span(r["starts_in"])),
        ("ends in", lambda r: span(r["ends_in"])),
        ("delay", lambda r: span(r["delay"])),
        ("bit/s", lambda r: r["rate"] and round(r["rate"])),
        "confidence",
    ],
    "transfers": [
        "id",
        "to",
        "size",
        "state",
        ("promised in", lambda r: span(r["promised_in"])),
        ("by", lambda r: " ".join(r["path"][1:-1])),
        "why",
    ],
    "counters": ["counter", "value"],
}


def show(
    what: Literal[
        "neighbors",
        "interfaces",
        "schedule",
        "history",
        "routes",
        "database",
        "areas",
        "routers",
        "paths",
        "bundles",
        "transfers",
        "contacts",
        "counters",
    ],
    path: Socket = DEFAULT_SOCKET,
    metric: MetricOption = "latency",
    as_json: Json = False,
) -> None:
    """Print a running daemon's state. `paths` are the intermittent ones, which may wait for a link, by --metric."""
    from spaceospf.daemon.client import ask

    rows = ask(path, {"command": "show", "what": what, "metric": metric})
    if as_json:
        print_json(rows)
        return
    columns = _COLUMNS[what]
    print_table(
        [column.replace("_", " ") if isinstance(column, str) else column[0] for column in columns],
        ([row[column] if isinstance(column, str) else column[1](row) for column in columns] for row in rows),
    )
