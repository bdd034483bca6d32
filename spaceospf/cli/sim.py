"""The `sim` command."""

import contextlib
import gc
from typing import Annotated, Literal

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
from spaceospf.cli.output import count, note, print_report
from spaceospf.cli.progress import SECONDS, Progress


def sim(
    source: Source,
    length: DurationOption = None,
    seed: Annotated[
        int, typer.Option(metavar="N", help="Seed for random choices. The same seed gives the same run.")
    ] = 0,
    chaos: Annotated[
        bool, typer.Option("--chaos", help="Inject random faults and check that routing recovers.")
    ] = False,
    contacts: Annotated[
        Literal["flooded", "static", "both"],
        typer.Option(
            help="Route bundles on the contacts that OSPF floods, on a static plan with OSPF off, or on both."
        ),
    ] = "flooded",
    pcap: Pcap = None,
    html: Html = None,
    loss: Loss = None,
    skew: Skew = None,
    no_prediction: NoPrediction = False,
    log: Log = False,
    as_json: Json = False,
) -> None:
    """Simulate a scenario in virtual time.

    This needs no special privileges.
    """
    from spaceospf.formats.pcap import Capture
    from spaceospf.model.events import LogEntry
    from spaceospf.scenario.model import RouterSpec
    from spaceospf.scenario.web_view import Recording, flow_series
    from spaceospf.sim.chaos import Chaos
    from spaceospf.sim.simulation import Simulation
    from spaceospf.sim.web_recorder import WebRecorder
    from spaceospf.web.document import check_writable, write_page

    # The LSDBs hold many long-lived objects, so frequent garbage collection costs time and frees nothing.
    # With these thresholds, the collector scans an object at most twice even in the largest networks.
    gc.set_threshold(1_000_000, 30, 100)
    scenario = scenario_from(source, length, loss, no_prediction, skew)
    with Progress(f"checking {source}"):
        if contacts != "static":
            scenario.check_routable()
        recording = Recording(scenario)
    if html:
        check_writable(html)

    def on_log(spec: RouterSpec, entry: LogEntry) -> None:
        if html:
            recording.record(spec.name, entry)
        if log:
            note(f"{entry.time - scenario.start:10.3f} {spec.name}: {entry.text}")

    with (
        contextlib.closing(Capture(pcap, bool(scenario.dtn))) if pcap else contextlib.nullcontext() as capture
    ):
        with Progress(f"starting {count(len(scenario.routers), 'router')}"):
            simulation = (Chaos if chaos else Simulation)(
                scenario, seed, capture, on_log if log or html else None, contacts=contacts
            )
        recorder = WebRecorder(simulation) if html else None
        with Progress("simulating", scenario.duration_s, SECONDS) as progress:
            for step in range(1, 1000):
                # The first steps are short, because the start of a large network is the slowest part.
                simulation.run_until(scenario.start + scenario.duration_s * (step / 1000) ** 2)
                progress.update(simulation.now - scenario.start, scenario.duration_s)
        with Progress("preparing the report"):
            result = simulation.finish()
    if html and recorder:
        with Progress(f"writing {html}"):
            flows = flow_series(simulation.scenario, simulation.probes)
            write_page(html, recording.fields(flows, simulation.network.channel_model) | recorder.fields())
    print_report(result | {"shortfalls": simulation.shortfalls}, as_json)
