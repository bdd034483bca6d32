"""The `trace` command."""

import io
import json
from typing import Annotated, Literal

import typer

from spaceospf.cli.options import DurationOption, Source, duration, scenario_from
from spaceospf.cli.output import note, print_table
from spaceospf.cli.progress import SECONDS, Progress
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.gc_pause import gc_paused

_MIN_STEP_S = 1e-3
_MAX_STEPS = 2_000_000

_Step = tuple[float, float | None, list[str]]


@gc_paused()
def trace(
    source: Source,
    origin: Annotated[str, typer.Option("--from", metavar="A", help="Source node.")],
    destination: Annotated[str, typer.Option("--to", metavar="B", help="Destination node.")],
    step: Annotated[
        str, typer.Option(metavar="D", help="Time between two rows, such as 100ms or 1min.")
    ] = "1s",
    style: Annotated[
        Literal["table", "csv", "json"], typer.Option("--format", help="Output format.")
    ] = "table",
    length: DurationOption = None,
) -> None:
    """List the best path and its one-way delay at each step.

    The path has the least delay among those whose links are all up at that instant, so nothing waits.
    """
    from spaceospf.scenario.paths import trace as paths

    if (step_s := duration("--step", step)) < _MIN_STEP_S:
        raise InputError('--step: is too short; write "1ms" or more')
    scenario = scenario_from(source, length)
    with error_context("--from"):
        first = scenario.router(origin)
    with error_context("--to"):
        if (last := scenario.router(destination)) is first:
            raise InputError(f'both ends are "{origin}"; name two routers')
    if (count := paths.step_count(scenario.duration_s, step_s)) > _MAX_STEPS:
        raise InputError(f"--step: gives over {_MAX_STEPS:,} steps; lengthen it, or shorten --duration")

    names = {spec.number: name for name, spec in scenario.routers.items()}
    steps: list[_Step] = []
    with Progress("tracing", scenario.duration_s, SECONDS) as progress:
        for offset_s, (delay_s, routers) in paths.trace(scenario, first, last, step_s):
            steps.append(
                (offset_s, round(delay_s, 9) if routers else None, [names[each] for each in routers])
            )
            progress.update(offset_s, scenario.duration_s)
    _print_steps(steps, style)
    if not any(path for _, _, path in steps):
        hint = "`route` finds paths that wait"
        note(f"no path from {origin} to {destination} at any of the {count:,} steps; {hint}")
        raise typer.Exit(1)


def _print_steps(steps: list[_Step], style: str) -> None:
    from spaceospf.formats.csv_table import write_rows

    columns = ["time", "delay", "path"]
    rows = (
        [f"{offset_s:.15g}", f"{delay_s:.9f}" if path else None, " > ".join(path) or None]
        for offset_s, delay_s, path in steps
    )
    if style == "table":
        print_table(columns, rows)
        return
    with Progress(f"formatting {len(steps):,} steps"), io.StringIO() as output:
        if style == "csv":
            write_rows(output, [columns, *rows])
        else:
            print(json.dumps([dict(zip(columns, step, strict=True)) for step in steps]), file=output)
        text = output.getvalue()
    print(text, end="")
