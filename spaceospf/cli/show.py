"""The `show` command."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from spaceospf.cli.options import DEFAULT_SOCKET, Json, MetricOption, Socket
from spaceospf.cli.output import print_json, print_table, span
from spaceospf.cli.progress import Progress


def _contact_window(row: dict[str, Any]) -> str | None:
    if row["rises_in"]:
        return f"rises in {span(row['rises_in'])}"
    return row["sets_in"] and f"for {span(row['sets_in'])}"


def _route_cost(row: dict[str, Any]) -> str | None:
    if (cost := row.get("cost")) is None:
        return None
    if row["type"] == "space":
        return span(cost / 1e6)
    return f"{cost}" if row["type_2_cost"] is None else f"{cost}/{row['type_2_cost']}"


# The columns of each table. A column is a key of the row, or a title and a function that computes the cell.
_COLUMNS: dict[str, list[str | tuple[str, Callable[[dict[str, Any]], object]]]] = {
    "neighbors": [
        "name",
        ("pri", lambda r: r.get("priority")),
        "state",
        ("dead in", lambda r: span(r.get("dead_in"))),
        "interface",
        "area",
        "address",
        ("in view", _contact_window),
        "link",
        "reason",
    ],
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
    "antennas": [
        "antenna",
        "neighbor",
        "start",
        ("in", lambda r: span(r["starts_in"])),
        ("for", lambda r: span(r["ends_in"] - r["starts_in"])),
    ],
    "history": ["time", "neighbor", "interface", "state", "event", "reason"],
    "routes": [
        "prefix",
        ("type", lambda r: r["type"] + " (filtered)" * r.get("is_filtered", False)),
        ("cost", _route_cost),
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
    "mismatches": ["area", "router_id", "name", "key", "theirs", "ours"],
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
    what: Annotated[
        Literal[
            "neighbors",
            "interfaces",
            "schedule",
            "antennas",
            "history",
            "routes",
            "database",
            "areas",
            "routers",
            "mismatches",
            "paths",
            "bundles",
            "transfers",
            "contacts",
            "counters",
        ],
        typer.Argument(help="The table to print. database is the LSDB."),
    ],
    path: Socket = DEFAULT_SOCKET,
    metric: MetricOption = "latency",
    as_json: Json = False,
) -> None:
    """Print the state of a running daemon.

    `paths` lists the intermittent paths, on which data may wait for a link. --metric selects how they are
    chosen.
    """
    from spaceospf.daemon.control.client.sync import ask

    with Progress("waiting for the daemon"):
        rows = ask(path, {"command": "show", "what": what, "metric": metric})
    if as_json:
        print_json(rows)
        return
    columns = _COLUMNS[what]
    print_table(
        [column.replace("_", " ") if isinstance(column, str) else column[0] for column in columns],
        ([row[column] if isinstance(column, str) else column[1](row) for column in columns] for row in rows),
    )
