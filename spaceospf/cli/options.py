"""Arguments that several commands take."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spaceospf.model.errors import InputError, blame
from spaceospf.model.time import Duration
from spaceospf.routing.intermittent.pls import Metric

if TYPE_CHECKING:
    from spaceospf.scenario.model import Scenario

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="A built-in scenario (ring, colonies, iridium, starlink, earth-moon, mars, mars-relay), "
        "a scenario file, or a contact plan.",
    ),
]
DurationOption = Annotated[
    str | None,
    typer.Option("--duration", metavar="D", help="How much of the scenario: 90, 90s, 100min, 2h or 3d."),
]
DEFAULT_SOCKET = "/run/spaceospf/control"
Socket = Annotated[
    str,
    typer.Option("--socket", metavar="PATH", envvar="SPACEOSPF_SOCKET", help="The daemon's control socket."),
]
Jobs = Annotated[
    int | None,
    typer.Option(
        "--jobs", metavar="N", min=1, max=1000, help="Processes at once; by default, up to one a core."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler: tcp://HOST:8786."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Pcap = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write what is sent to DIR/ospf.pcap and DIR/bundles.pcap.")
]
Html = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write it as one web page.")]
Loss = Annotated[
    float | None, typer.Option(metavar="P", help="The chance, 0 to 1, that a link loses each frame.")
]
Skew = Annotated[str | None, typer.Option(metavar="D", help="How far apart the routers' clocks are: 0.1.")]
Log = Annotated[bool, typer.Option("--log", help="Print every router's log to standard error.")]
MetricOption = Annotated[Metric, typer.Option(help="What a route is chosen for.")]
NoPrediction = Annotated[
    bool,
    typer.Option(
        "--no-prediction", help="As a control, have routers learn of a set link only by its silence."
    ),
]


def duration(flag: str, text: str) -> float:
    with blame(flag):
        return float(Duration.parse(text))


def scenario_from(
    source: str,
    length: str | None,
    loss: float | None = None,
    no_prediction: bool = False,
    skew: str | None = None,
) -> "Scenario":
    """SOURCE, with what the flags change."""
    from msgspec import structs

    from spaceospf.scenario.load import load_scenario

    duration_s = None if length is None else duration("--duration", length)
    if duration_s == 0:
        raise InputError('--duration: is zero; write a duration such as "100min"')
    if loss is not None and not 0 <= loss <= 1:
        raise InputError("--loss: is a chance; write 0.2 for 20%")
    scenario = load_scenario(source, duration_s=duration_s)
    return replace(
        scenario,
        duration_s=duration_s or scenario.duration_s,
        loss=scenario.loss if loss is None else loss,
        clock_skew_s=scenario.clock_skew_s if skew is None else duration("--skew", skew),
        routing=structs.replace(scenario.routing, predict=False) if no_prediction else scenario.routing,
    )
