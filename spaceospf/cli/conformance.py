"""The `conformance` command."""

import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spaceospf.cli.options import Json
from spaceospf.cli.output import count, note, print_json, print_table
from spaceospf.cli.progress import Progress
from spaceospf.model.errors import InputError, Unavailable, suggest

if TYPE_CHECKING:
    from spaceospf.conformance.suite.cases import Case


def conformance(
    profile: Annotated[
        str,
        typer.Option(
            "--profile",
            metavar="PROFILE",
            help="How the router under test is configured: point-to-point, broadcast, space, directed or leaf.",
        ),
    ],
    interface: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Interface that connects to the router under test. The KillNbr cases take it down and up.",
        ),
    ] = None,
    patterns: Annotated[
        list[str] | None,
        typer.Option(
            "--case",
            metavar="NAME",
            help="Run only the cases that match this name or pattern. May be given more than once.",
        ),
    ] = None,
    only_list: Annotated[bool, typer.Option("--list", help="List the cases without running them.")] = False,
    captures: Annotated[
        Path, typer.Option(metavar="DIR", help="Directory for the packet capture of each case.")
    ] = Path("captures"),
    as_json: Json = False,
) -> None:
    """Test a running router for OSPF conformance.

    The command acts as the router's neighbor and checks the packets that the router sends.
    """
    if sys.platform != "linux":
        raise Unavailable("the conformance suite needs Linux")
    from spaceospf.conformance.suite.cases import select
    from spaceospf.conformance.suite.profiles import Profile
    from spaceospf.conformance.suite.run import run_case

    if profile not in list(Profile):
        raise InputError(f'--profile: there is no "{profile}"; {suggest(profile, Profile)}')
    cases = select(Profile(profile), patterns or [])
    rows = [_describe(case) for case in cases]
    if only_list:
        _print(profile, rows, ["case", "clause", "state", "event", "next"], as_json)
        return
    if interface is None:
        raise InputError("--interface: is missing; name the interface that connects to the router under test")
    with Progress("testing", len(cases), "cases") as progress:
        for case, row in zip(cases, rows, strict=True):
            progress.detail = case.name
            result = run_case(case, Profile(profile), interface, captures)
            row["result"] = result.verdict
            row |= {
                "reason": result.reason,
                "seconds": round(result.seconds, 1),
                "capture": str(result.capture),
            }
            note(f"{case.name}: {row['result']}")
            progress.advance()
    _print(profile, rows, ["case", "clause", "result", "reason"], as_json)
    verdicts = Counter(row["result"] for row in rows)
    skipped = f", and {verdicts['skip']} did not apply" if verdicts["skip"] else ""
    note(f"{verdicts['pass']} of {count(len(rows), 'case')} passed{skipped}; the captures are in {captures}")
    if verdicts["fail"]:
        raise typer.Exit(1)


def _describe(case: "Case") -> dict[str, Any]:
    return {
        "case": case.name,
        "clause": case.clause,
        "state": case.start,
        "event": case.event,
        "next": case.end,
    }


def _print(profile: str, rows: list[dict[str, Any]], columns: list[str], as_json: bool) -> None:
    if as_json:
        print_json({"profile": profile, "cases": rows})
    else:
        print_table(columns, ([row[column] for column in columns] for row in rows))
