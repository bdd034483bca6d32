"""The `contacts` command."""

from typing import Annotated, Literal

import typer

from spaceospf.cli.options import (
    DurationOption,
    Html,
    Jobs,
    Scheduler,
    Source,
    scenario_from,
)
from spaceospf.cli.output import note, print_table
from spaceospf.cli.progress import Progress
from spaceospf.model.contact import UNLIMITED_BPS
from spaceospf.model.gc_pause import gc_paused


@gc_paused()
def contacts(
    source: Source,
    style: Annotated[
        Literal["table", "json", "csv", "ion", "hdtn"],
        typer.Option("--format", help="Output format. ion and hdtn are contact plans for those programs."),
    ] = "table",
    length: DurationOption = None,
    html: Html = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """List when each link is up, with its delay and data rate."""
    from spaceospf.formats import export
    from spaceospf.study.contacts import shared_plan
    from spaceospf.study.jobs import Workers

    workers = Workers(jobs, scheduler)
    scenario = scenario_from(source, length)
    if html:
        from spaceospf.scenario.web_view import scenario_view
        from spaceospf.web.document import write_page

        with Progress(f"writing {html}"):
            write_page(html, scenario_view(scenario, (scenario.start, scenario.end)))
    with Progress("predicting contacts", unit="parts") as progress:
        plan = shared_plan(scenario, workers, progress.update)
    if progress.total and (scheduler or (jobs or 1) > 1):
        note(progress.line())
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
                    f"{c.rate:.0f}" if c.rate < UNLIMITED_BPS else "unlimited",
                ]
                for c in plan.contacts
            ),
        )
    else:
        writers = {"json": export.as_json, "csv": export.as_csv, "ion": export.as_ion, "hdtn": export.as_hdtn}
        with Progress(f"formatting {len(plan.contacts):,} contacts"):
            text = writers[style](plan)
        print(text, end="")
    if not plan.contacts:
        note(f"{source} has no contacts: no two routers that may link are ever in view")
        raise typer.Exit(1)
