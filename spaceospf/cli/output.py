"""Tables, reports and messages. Results go to standard output, and everything else goes to standard error."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import typer

from spaceospf.cli.progress import Progress, hidden
from spaceospf.model.time import format_duration

_LINKS_SHOWN = 10
_MIN_UTILIZATION_SHOWN = 0.0005  # A lower one would be printed as 0.0%.


def note(text: str) -> None:
    with hidden(sys.stderr):
        print(text, file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    print(json.dumps(value))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns. Lines are never truncated or wrapped, so that `grep` works on them."""
    with Progress("formatting the table"):
        lines = [list(header), *(["-" if cell is None else str(cell) for cell in row] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    print(text)


def span(seconds: float | None) -> str | None:
    return None if seconds is None else format_duration(seconds)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)


def describe_answer(answer: Mapping[str, Any]) -> str:
    found = count(answer["count"], "synthetic reading" if answer["synthetic"] else "reading")
    if "readings" in answer:
        return found
    value = "none" if answer["value"] is None else f"{answer['value']:g}"
    return f"{answer['aggregate']} {answer['attribute']} = {value}, of {found}"


def print_shortfalls(shortfalls: Sequence[str]) -> None:
    note("routes have not converged:")
    for line in shortfalls[:10]:
        note(f"  {line}")
    if len(shortfalls) > 10:
        note(f"  and {len(shortfalls) - 10} more")


def print_report(result: Mapping[str, Any], as_json: bool) -> None:
    """Print the report of `sim` or `lab run`. Exit with 1 if routing did not converge or an invariant failed."""
    converged = result["converged_after"] is not None
    if as_json:
        print_json(result)
    elif converged:
        _print_summary(result)
    if not converged:
        print_shortfalls(result["shortfalls"])
        raise typer.Exit(1)
    if violations := result.get("chaos", {}).get("violations"):
        note("\n".join(violations))
        raise typer.Exit(1)


def _print_links(links: Sequence[Mapping[str, Any]]) -> None:
    """Print the links that dropped the most frames, and then the busiest ones."""
    used = [link for link in links if link["drops"] or link["utilization"] >= _MIN_UTILIZATION_SHOWN]
    if not used:
        return
    used.sort(key=lambda link: (-link["drops"], -link["utilization"]))
    print()
    print_table(
        ["link from", "to", "bit/s", "utilization", "queue full", "errors", "link down"],
        [
            [
                link["from"],
                link["to"],
                "unlimited" if link["rate_bps"] is None else f"{link['rate_bps']:,.0f}",
                f"{link['utilization']:.1%}",
                *(link[key] for key in ("dropped_queue_full", "dropped_error", "dropped_link_down")),
            ]
            for link in used[:_LINKS_SHOWN]
        ],
    )
    if len(used) > _LINKS_SHOWN:
        print(f"and {len(used) - _LINKS_SHOWN:,} more, which --json lists")
    print()


def _print_summary(result: Mapping[str, Any]) -> None:
    control, flows = result["control"], result["flows"]
    print(
        f"{count(result['routers'], 'router')} converged after {span(result['converged_after'])}, "
        f"then made {count(result['handovers'], 'handover')} in {span(result['duration'])}."
    )
    if flows:
        causes = {"congestion": "lost_to_congestion", "errors": "lost_to_errors"}
        causes = {heading: key for heading, key in causes.items() if any(flow[key] for flow in flows)}
        print()
        print_table(
            [
                "from",
                "to",
                "sent",
                "delivered",
                "lost",
                "no path",
                *causes,
                "longest gap",
                "mean delay",
                "mean stretch",
                "max stretch",
            ],
            [
                [
                    flow["from"],
                    flow["to"] + " (bundles)" * (flow["kind"] == "bundle") + " (IPv4)" * flow["ipv4"],
                    *(
                        flow[key]
                        for key in ("sent", "delivered", "lost", "lost_without_path", *causes.values())
                    ),
                    span(flow["longest_gap"]),
                    span(flow["delay"] and flow["delay"]["mean"]),
                    *(flow["stretch"] and f"{flow['stretch'][key]:.3f}" for key in ("mean", "max")),
                ]
                for flow in flows
            ],
        )
        print()
        print(
            f"Lost while a path existed: {sum(f['lost'] for f in flows):,} "
            f"of {count(sum(f['sent'] for f in flows), 'probe')}."
        )
        for key, cause in (
            ("lost_to_congestion", "full queues"),
            ("lost_to_errors", "the links' error rates"),
        ):
            if dropped := sum(flow[key] for flow in flows):
                print(f"Lost to {cause}, and not counted above: {count(dropped, 'probe')}.")
        if warm_up := sum(flow["warm_up"] for flow in flows):
            print(
                f"Not counted: {warm_up:,} probes sent during the cold start of a router that began out of view."
            )
    _print_links(result["links"])
    for query in result.get("queries", ()):
        last = "".join(f"; the last is {describe_answer(each)}" for each in query["results"][-1:])
        print(
            f'{query["from"]} asked "{query["ask"]}": {query["error"] or count(query["answers"], "answer") + last}.'
        )
    if bundles := result.get("bundles"):
        print(
            f"Bundles crossed a link {count(bundles['forwarded'], 'time')}, in {bundles['bytes'] / 1e3:,.0f} kB; "
            f"{bundles['held']:,} are still held, {bundles['expired']:,} expired, "
            f"and {sum(flow.get('refused', 0) for flow in flows):,} were refused at their source."
        )
    if promised := sum(flow.get("promised", 0) for flow in flows):
        print(
            f"Of {count(promised, 'promise')}, {sum(flow.get('on_time', 0) for flow in flows):,} were kept."
        )
    if chaos := result.get("chaos"):
        faults = ", ".join(f"{name.replace('_', ' ')} {number:,}" for name, number in chaos["faults"].items())
        print(f"Chaos: {faults}. The invariant checks found {count(len(chaos['violations']), 'violation')}.")
    if control["lsas_originated"] is None:
        if control["bytes"]:
            print(f"OSPF sent {control['bytes'] / 1e3:,.0f} kB.")
        return
    print(
        f"OSPF sent {control['bytes'] / 1e3:,.0f} kB, originated {count(control['lsas_originated'], 'LSA')} "
        f"and withdrew {count(control['links_withdrawn'], 'link')}."
    )
