"""The `sweep` command."""

import json
import signal
import sys
from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from spaceospf.cli.options import DurationOption, Jobs, Scheduler, Source
from spaceospf.cli.output import count, note, print_table
from spaceospf.cli.progress import Progress

if TYPE_CHECKING:
    from spaceospf.study.sweep import Run

_INTERRUPTED = 130


def sweep(
    source: Source,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=A,B",
            help="A scenario key and the values to try, such as channel.loss=0,0.1. May be given more than once.",
        ),
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=100_000, help="Run each combination with seeds 0 to N-1."),
    ] = None,
    length: DurationOption = None,
    style: Annotated[
        Literal["table", "csv", "json"], typer.Option("--format", help="Output format.")
    ] = "table",
    as_json: Annotated[bool, typer.Option("--json", help="The same as --format json.")] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Run `sim` for every combination of the given settings.

    The runs use all cores of this machine, or a Dask cluster.
    """
    from spaceospf.study.jobs import Workers
    from spaceospf.study.outcome import Failure
    from spaceospf.study.sweep import plan_runs

    workers = Workers(jobs, scheduler)
    fixed = [] if length is None else [f"duration={length}"]
    with Progress(f"loading {source}"):
        runs = plan_runs(source, [*fixed, *(settings or ())], seeds)
    reports: dict[int, dict[str, Any]] = {}
    errors: dict[int, str] = {}
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with Progress("simulating", len(runs), "runs") as progress, closing(workers.run(runs)) as outcomes:
            for index, outcome in outcomes:
                if isinstance(outcome, Failure):
                    errors[index] = outcome.reason
                else:
                    reports[index] = outcome
                progress.advance()
                progress.log()
        note(progress.line())
    except KeyboardInterrupt:
        note(f"interrupted after {len(reports) + len(errors):,} of {count(len(runs), 'run')}")

    ended = [(runs[i], reports.get(i), errors.get(i)) for i in sorted(reports.keys() | errors.keys())]
    _print_runs([each.key for each in runs[0].settings], ended, "json" if as_json else style)
    for index, reason in sorted(errors.items()):
        note(f"the run with {runs[index]} failed: {reason}")
    if unconverged := sum(report["converged_after"] is None for report in reports.values()):
        note(f"{count(unconverged, 'run')} did not converge")
    raise typer.Exit(_INTERRUPTED if len(ended) < len(runs) else int(bool(errors or unconverged)))


def _print_runs(
    keys: list[str], ended: Sequence[tuple["Run", dict[str, Any] | None, str | None]], style: str
) -> None:
    from spaceospf.study.sweep import FIGURES, LINK_FIGURES, figures, link_figures

    if style == "json":
        fields = [
            {
                "set": {s.key: s.value for s in run.settings},
                "seed": run.seed,
                "report": report,
                "error": error,
            }
            for run, report, error in ended
        ]
        print(json.dumps({"runs": fields}, default=str))
        return
    link_columns = LINK_FIGURES if any(report and report["links"] for _, report, _ in ended) else ()
    header = [*keys, "seed", *FIGURES, "error", *link_columns]
    rows = [
        [
            *(each.text for each in run.settings),
            run.seed,
            *(figures(report).values() if report else [None] * len(FIGURES)),
            error,
            *(link_figures(report)[key] if report else None for key in link_columns),
        ]
        for run, report, error in ended
    ]
    if style == "csv":
        from spaceospf.formats.csv_table import write_rows

        write_rows(sys.stdout, [header, *rows])
    else:
        print_table(header, rows)
