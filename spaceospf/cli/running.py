"""`sim` and `daemon`."""

import contextlib
import gc
import time
from pathlib import Path
from typing import Annotated

import typer

from spaceospf.cli.options import (
    DurationOption,
    Html,
    Json,
    Log,
    Loss,
    NoPrediction,
    Pcap,
    Skew,
    Source,
    scenario_from,
)
from spaceospf.cli.output import note, print_report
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
    from spaceospf.model.events import LogEntry
    from spaceospf.scenario.model import RouterSpec
    from spaceospf.scenario.web_view import Recording, series
    from spaceospf.sim.chaos import Chaos
    from spaceospf.sim.simulation import Simulation
    from spaceospf.web.document import check_writable, write_page

    # Databases are many and last long, and looking them over frees nothing.
    gc.set_threshold(50_000, 20, 100)
    scenario = scenario_from(source, length, loss, no_prediction, skew)
    recording = Recording(scenario)
    if html:
        check_writable(html)

    def hear(member: RouterSpec, entry: LogEntry) -> None:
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
