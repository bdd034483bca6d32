"""The conformance suite's command."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spaceospf.cli.options import Json
from spaceospf.cli.output import count, note, print_json, print_table
from spaceospf.model.errors import InputError, Unavailable, suggest

if TYPE_CHECKING:
    from spaceospf.conformance.suite.cases import Case


def conformance(
    profile: Annotated[
        str,
        typer.Option(
            "--profile",
            metavar="PROFILE",
            help="How the router is configured: point-to-point, broadcast, space or directed.",
        ),
    ],
    interface: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The one that leads to the router. KillNbr cases take it down and up."
        ),
    ] = None,
    patterns: Annotated[
        list[str] | None,
        typer.Option(
            "--case", metavar="NAME", help="Only this case, or those that match a pattern. Repeatable."
        ),
    ] = None,
    only_list: Annotated[bool, typer.Option("--list", help="List the cases, and send nothing.")] = False,
    captures: Annotated[Path, typer.Option(metavar="DIR", help="For each case's capture.")] = Path(
        "captures"
    ),
    as_json: Json = False,
) -> None:
    """Play the neighbor of a live router, and judge it by its packets."""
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
        raise InputError("--interface: is missing; name the one that leads to the router under test")
    for case, row in zip(cases, rows, strict=True):
        result = run_case(case, Profile(profile), interface, captures)
        row["result"] = "fail" if result.failure else "pass"
        row |= {"reason": result.failure, "seconds": round(result.seconds, 1), "capture": str(result.capture)}
        note(f"{case.name}: {row['result']}")
    _print(profile, rows, ["case", "clause", "result", "reason"], as_json)
    passed = sum(row["result"] == "pass" for row in rows)
    note(f"{passed} of {count(len(rows), 'case')} passed; the captures are in {captures}")
    if passed < len(rows):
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
