"""`route --algorithm tcg --size`: the earliest completion of a transfer that may span several contacts."""

import typer

from spaceospf.cli.output import note, print_json, print_table, span
from spaceospf.formats.export import contact_fields
from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import blame
from spaceospf.model.size import Size
from spaceospf.routing.tcg.search import ContinuousGraph, Passage
from spaceospf.scenario.model import Scenario


def print_streams(
    scenario: Scenario,
    plan: ContactPlan,
    ends: tuple[str, str | None],
    ready: float,
    size: int,
    buffers: list[str],
    as_json: bool,
) -> None:
    source, goal = ends
    best: dict[str, Passage] = {}
    for passage in ContinuousGraph(plan.contacts, _limits(scenario, buffers)).passages(
        source, ready, size, goal
    ):
        if passage.nodes[-1] == goal or (goal is None and passage.hops):
            best.setdefault(passage.nodes[-1], passage)
            if goal:
                break
    if as_json:
        print_json({"routes": [_fields(passage, size) for passage in best.values()]})
    elif goal in best:
        rows = (
            [contact.source, contact.destination, f"{start:.6f}", f"{end:.6f}", f"{part:.0f}"]
            for hop in best[goal].hops
            for contact, start, end, part in hop
        )
        print_table(["from", "to", "sends from (s)", "until (s)", "bytes"], rows)
        print(f"\nThe last byte arrives after {span(round(best[goal].arrival - ready, 6))}.")
    elif best:
        rows = (
            [node, f"{passage.arrival:.6f}", " ".join(passage.nodes[1:-1])] for node, passage in best.items()
        )
        print_table(["to", "arrival (s)", "by"], rows)
    if not best:
        note(
            f"no path from {source} to {goal or 'anywhere'} can carry {size:,} bytes; a longer --duration may find one"
        )
        raise typer.Exit(1)


def _limits(scenario: Scenario, buffers: list[str]) -> dict[str, float]:
    """One that names its node overrides one that does not."""
    limits: dict[str, float] = {}
    with blame("--buffer"):
        for node, _, size in sorted(
            (text.rpartition("=") for text in buffers), key=lambda parts: bool(parts[0])
        ):
            limits |= dict.fromkeys(
                [scenario.member(node).name] if node else scenario.members, Size.parse(size)
            )
    return limits


def _fields(passage: Passage, size: int) -> dict[str, object]:
    bursts = [burst for hop in passage.hops for burst in hop]
    return {
        "to": passage.nodes[-1],
        "arrival": round(passage.arrival, 9),
        "volume": size,
        "hops": [contact_fields(contact) for contact in dict.fromkeys(burst.contact for burst in bursts)],
        "sends": [
            {"from": contact.source, "to": contact.destination, "start": start, "end": end, "bytes": part}
            for contact, start, end, part in bursts
        ],
        "buffers": {node: round(hold.size) for node, hold in passage.holds()},
    }
