"""The arguments and options that several commands share."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spaceospf.cli.completion import complete_source
from spaceospf.cli.progress import Progress
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.time import Duration
from spaceospf.routing.intermittent.pls import Metric

if TYPE_CHECKING:
    from spaceospf.scenario.model import Scenario

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="A built-in scenario (ring, colonies, iridium, iridium-ideal, starlink, starlink-areas, "
        "earth-moon, mars, mars-relay), a scenario file, or a contact plan.",
        autocompletion=complete_source,
    ),
]
DurationOption = Annotated[
    str | None,
    typer.Option(
        "--duration",
        metavar="D",
        help="Length of scenario time to use, such as 90s, 100min, 2h or 3d. A plain number is in seconds.",
    ),
]
DEFAULT_SOCKET = "/run/spaceospf/control"
Socket = Annotated[
    str,
    typer.Option(
        "--socket", metavar="PATH", envvar="SPACEOSPF_SOCKET", help="Path of the daemon's control socket."
    ),
]
Jobs = Annotated[
    int | None,
    typer.Option(
        "--jobs",
        metavar="N",
        min=1,
        max=1000,
        help="Number of processes to run in parallel. The default is up to one for each core.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Run on the workers of this Dask scheduler, such as tcp://HOST:8786."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Pcap = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Capture the transmitted packets in DIR/ospf.pcap and DIR/bundles.pcap."
    ),
]
Html = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Also write the result to FILE as a self-contained web page."),
]
Loss = Annotated[
    float | None, typer.Option(metavar="P", help="Probability that a link loses a frame, from 0 to 1.")
]
Skew = Annotated[
    str | None,
    typer.Option(
        metavar="D", help="Largest difference between the routers' clocks, in seconds, such as 0.1."
    ),
]
Log = Annotated[bool, typer.Option("--log", help="Print every router's log to standard error.")]
MetricOption = Annotated[Metric, typer.Option(help="The property for which routes are optimized.")]
NoPrediction = Annotated[
    bool,
    typer.Option(
        "--no-prediction",
        help="Disable link prediction, for comparison. Routers then detect a lost link only by missing Hellos.",
    ),
]


def duration(flag: str, text: str) -> float:
    with error_context(flag):
        return float(Duration.parse(text))


def scenario_from(
    source: str,
    length: str | None,
    loss: float | None = None,
    no_prediction: bool = False,
    skew: str | None = None,
) -> "Scenario":
    """Load the scenario SOURCE and apply the command-line options that override it."""
    from msgspec import structs

    from spaceospf.scenario.load import load_scenario

    duration_s = None if length is None else duration("--duration", length)
    if duration_s == 0:
        raise InputError('--duration: is zero; write a duration such as "100min"')
    if loss is not None and not 0 <= loss <= 1:
        raise InputError("--loss: must be a probability from 0 to 1; write 0.2 for 20%")
    with Progress(f"loading {source}"):
        scenario = load_scenario(source, duration_s=duration_s)
    return replace(
        scenario,
        duration_s=duration_s or scenario.duration_s,
        loss=scenario.loss if loss is None else loss,
        clock_skew_s=scenario.clock_skew_s if skew is None else duration("--skew", skew),
        routing=structs.replace(scenario.routing, predict=False) if no_prediction else scenario.routing,
    )
