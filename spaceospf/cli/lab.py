"""The `lab` command and its subcommands."""

import contextlib
import os
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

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
    duration,
    scenario_from,
)
from spaceospf.cli.output import count, note, print_json, print_report, print_shortfalls, print_table, span
from spaceospf.cli.progress import SECONDS, Progress
from spaceospf.lab import client
from spaceospf.model.errors import InputError

if TYPE_CHECKING:
    from spaceospf.scenario.model import Scenario

app = typer.Typer(help="Run a scenario as real daemons in network namespaces.", no_args_is_help=True)

Name = Annotated[
    str,
    typer.Option(
        "--name", metavar="NAME", envvar="SPACEOSPF_LAB", help="The lab's name, if you run several."
    ),
]
Node = Annotated[str, typer.Argument(metavar="NODE", help="The name of a router or of a colony host.")]
SpaceRouter = Annotated[str, typer.Argument(metavar="NODE", help="The name of a router.")]
Daemon = Literal["spaceospf", "bird", "frr", "none"]
Router = Annotated[
    Daemon,
    typer.Option(
        help="The routing daemon to run. BIRD and FRR run standard OSPFv3, for comparison. "
        "With none, you supply the routing."
    ),
]
Timeout = Annotated[
    str, typer.Option(metavar="D", help="How long, in real time, the routers may take to converge.")
]


@app.command()
def run(
    source: Source,
    length: DurationOption = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="Clock speed as a multiple of real time. The default is the scenario's."
        ),
    ] = None,
    router: Router = "spaceospf",
    pcap: Pcap = None,
    html: Html = None,
    loss: Loss = None,
    skew: Skew = None,
    no_prediction: NoPrediction = False,
    log: Log = False,
    timeout: Timeout = "2min",
    name: Name = "default",
    as_json: Json = False,
) -> None:
    """Run a scenario to its end, count the probes lost, and clean up."""
    from spaceospf.model.events import NeighborStateChange
    from spaceospf.scenario.web_view import Recording
    from spaceospf.web.document import check_writable, write_page

    scenario = scenario_from(source, length, loss, no_prediction, skew)
    if router == "spaceospf":
        with Progress(f"checking {source}"):
            scenario.check_routable()
    if html:
        check_writable(html)
    result = _launch(
        scenario, name, scenario.lab_speed if speed is None else speed, False, timeout, pcap, router
    )
    lines, events, flows = result.pop("log"), result.pop("events"), result.pop("series")
    faults = result.pop("faults")
    if html:
        from spaceospf.lab.channel import faults_from

        recording = Recording(replace(scenario, faults=faults_from(faults)))
        for router_name, at, fields in events:
            recording.record_change(router_name, at, NeighborStateChange(*fields))
        with Progress(f"writing {html}"):
            write_page(html, recording.fields(flows))
    for line in lines if log else ():
        note(line)
    _print_report(result, as_json)


def _print_report(result: dict[str, Any], as_json: bool) -> None:
    print_report(result, as_json)
    if (overhead := result["lab"]["overhead"]) and not as_json:
        print(
            f"The lab added {span(overhead['mean'])} of real time to the average probe; its delay leaves that out."
        )


@app.command()
def up(
    source: Source,
    speed: Annotated[float, typer.Option(metavar="X", help="Clock speed as a multiple of real time.")] = 1.0,
    router: Router = "spaceospf",
    pcap: Pcap = None,
    loss: Loss = None,
    skew: Skew = None,
    no_prediction: NoPrediction = False,
    timeout: Timeout = "2min",
    name: Name = "default",
    owner: Annotated[
        int | None,
        typer.Option(metavar="PID", min=1, max=2**31 - 1, help="End the lab when this process exits."),
    ] = None,
) -> None:
    """Start a lab and leave it running. Returns once routes have converged, or at once with --router none."""
    scenario = scenario_from(source, None, loss, no_prediction, skew)
    result = _launch(scenario, name, speed, True, timeout, pcap, router, owner)
    if result["shortfalls"]:
        print_shortfalls(result["shortfalls"])
        note(
            "the lab is still up: inspect it with `spaceospf lab logs NODE`, and end it with `spaceospf lab down`"
        )
        raise typer.Exit(1)
    print(f"{source} is up, with {len(result['routers'])} routers. End it with `spaceospf lab down`.")


def _launch(
    scenario: "Scenario",
    name: str,
    speed: float,
    stay_up: bool,
    timeout: str,
    pcap: Path | None,
    router: Daemon,
    owner: int | None = None,
) -> dict[str, Any]:
    if not 0.01 <= speed <= 1e5:
        raise InputError("--speed: is out of range; write a number from 0.01 to 100000")
    stock = None if router == "spaceospf" else router
    if scenario.colonies and speed < 1:
        raise InputError(
            "--speed: is too slow for the colonies' routers, which keep real time; write 1 or more"
        )
    if stock:
        scenario = _for_stock(scenario, stock, speed)
    timeout_s = duration("--timeout", timeout)
    client.lab_address(
        name
    )  # On a system other than Linux, this raises a clear error before an import fails.

    from spaceospf.formats.pcap import Capture
    from spaceospf.lab.launch import launch
    from spaceospf.lab.options import Options
    from spaceospf.scenario.channel_model import ChannelModel
    from spaceospf.scenario.schema import DtnTable
    from spaceospf.scenario.slow_links import warn_of_slow_links

    try:
        owner_pidfd = None if owner is None else os.pidfd_open(owner)
    except OSError as error:
        raise InputError(f"--owner: cannot watch process {owner}: {error.strerror}") from None
    with Progress("checking the links"):
        warn_of_slow_links(scenario, ChannelModel(scenario))
    if stay_up and not (scenario.dtn or stock):
        scenario = replace(scenario, dtn=DtnTable())
    with (
        contextlib.closing(Capture(pcap, bool(scenario.dtn)))
        if pcap
        else contextlib.nullcontext() as capture,
        Progress("starting the lab") as progress,
    ):
        options = Options(speed, stay_up, timeout_s, capture, stock, owner_pidfd)
        return launch(scenario, name, options, partial(_show_progress, progress))


def _show_progress(progress: Progress, message: str | dict[str, Any]) -> None:
    """Print a message of the lab, or show the step that it is at."""
    if isinstance(message, str):
        note(message)
        return
    if message["step"] != progress.label:
        progress.label, progress.started = message["step"], time.monotonic()
    progress.unit, progress.detail = SECONDS if "total_s" in message else None, message.get("detail", "")
    progress.update(message.get("done_s", 0), message.get("total_s"))


def _for_stock(scenario: "Scenario", stock: str, speed: float) -> "Scenario":
    flows = tuple(flow for flow in scenario.flows if flow.kind == "ip")
    if len(flows) < len(scenario.flows):
        who = "--router none" if stock == "none" else stock.upper()
        note(f"{who} has no bundle agent, so bundle flows are skipped")
    if speed != 1 and stock != "none":
        note(f"{stock.upper()} keeps real time, so its timers last {speed:g} times as long in the scenario")
    return replace(scenario, flows=flows, dtn=None)


@app.command("exec")
def execute(
    node: Node,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...", help="The command to run.")],
    name: Name = "default",
) -> None:
    """Run a command in a router's namespace. Router names resolve there, and `show` needs no --socket."""
    raise typer.Exit(client.execute(name, node, command))


@app.command()
def address(
    node: Node,
    name: Name = "default",
    ipv4: Annotated[bool, typer.Option("--ipv4", help="Print its IPv4 address instead.")] = False,
) -> None:
    """Print a router's IPv6 address."""
    print(client.ask_lab(name, command="address", router=node, ipv4=ipv4))


@app.command()
def explain(
    source: Annotated[str, typer.Argument(metavar="FROM", help="The router at which the path starts.")],
    goal: Annotated[str, typer.Argument(metavar="TO", help="The router to reach.")],
    name: Name = "default",
    as_json: Json = False,
) -> None:
    """Trace the kernel routes from one router to another, and explain any failure."""
    result = client.ask_lab(name, **{"command": "explain", "from": source, "to": goal})
    hops, problems = result["hops"], result["problems"]
    if as_json:
        print_json(result)
    else:
        if hops:
            rows = (
                [hop["from"], hop["to"], hop["state"], span(hop["delay"]), span(hop["sets_in"])]
                for hop in hops
            )
            print_table(["from", "to", "neighbor", "light time", "sets in"], rows)
        total = span(sum(hop["delay"] for hop in hops))
        print("\n".join(problems) or f"{source} reaches {goal} in {count(len(hops), 'hop')} and {total}")
    if problems:
        raise typer.Exit(1)


@app.command()
def status(name: Name = "default", as_json: Json = False) -> None:
    """List the routers, and check their routes against the physical network."""
    with Progress("checking the routes"):
        result = client.ask_lab(name, command="status")
    if as_json:
        print_json(result)
    else:
        running = "none" if result.get("router") == "none" else "running"
        rows = ([r["name"], r["address"], running if r["running"] else "stopped"] for r in result["routers"])
        print_table(["router", "address", "daemon"], rows)
        when = f"{result['time']}, {span(result['elapsed'])} in"
        print(f"\n{result['scenario']} is at {when}, at speed {result['speed']:g}.")
        for a, b in result.get("cut_links", ()):
            print(f"The link between {a} and {b} is cut.")
    if result["shortfalls"]:
        print_shortfalls(result["shortfalls"])
        raise typer.Exit(1)


@app.command()
def wait(timeout: Timeout = "2min", name: Name = "default") -> None:
    """Wait until routes have converged, as after a fault."""
    with Progress("waiting for routes to converge"):
        shortfalls = client.await_convergence(name, duration("--timeout", timeout))
    if shortfalls:
        print_shortfalls(shortfalls)
        raise typer.Exit(1)


@app.command()
def link(
    a: Annotated[str, typer.Argument(metavar="A", help="The router at one end.")],
    b: Annotated[str, typer.Argument(metavar="B", help="The router at the other end.")],
    state: Annotated[Literal["down", "up"], typer.Argument(metavar="down|up", help="Cut it, or restore it.")],
    name: Name = "default",
) -> None:
    """Cut a link in both directions, without telling its routers, or restore it."""
    client.ask_lab(name, command="link", a=a, b=b, state=state)


@app.command()
def stop(node: SpaceRouter, name: Name = "default") -> None:
    """Crash a router: kill its daemon, and silence its links."""
    client.ask_lab(name, command="stop", router=node)


@app.command()
def start(node: SpaceRouter, name: Name = "default") -> None:
    """Start a router that is stopped."""
    client.ask_lab(name, command="start", router=node)


@app.command()
def links(
    follow: Annotated[
        bool, typer.Option("--follow", help="Go on to print each change, until the lab ends.")
    ] = False,
    name: Name = "default",
    as_json: Json = False,
) -> None:
    """List each direction of the links that are up, with its interface, next hop, delay and counters."""
    if follow:
        for change in client.follow_links(name):
            if as_json:
                print_json(change)
            else:
                _print_change(change)
            sys.stdout.flush()
    elif as_json:
        print_json(client.ask_lab(name, command="links"))
    else:
        print_table(
            ["from", "to", "interface", "next hop", "light time", "sets in", "frames", "bytes", "drops"],
            (
                [
                    *(row[key] for key in ("from", "to", "interface", "next_hop")),
                    *(span(row[key]) for key in ("delay", "sets_in")),
                    row["frames"],
                    row["bytes"],
                    row["dropped_queue_full"] + row["dropped_error"] + row["dropped_link_down"],
                ]
                for row in client.ask_lab(name, command="links")
            ),
        )


def _print_change(change: dict[str, Any]) -> None:
    for state in ("down", "up"):
        for row in change[state]:
            details = f" via {row['next_hop']}, {span(row['delay'])}" if state == "up" else ""
            print(f"{change['time']} {state:4} {row['from']} -> {row['to']} on {row['interface']}{details}")


@app.command()
def flows(
    length: Annotated[
        str | None,
        typer.Option(
            "--duration", metavar="D", help="How long they run. The default is the scenario's duration."
        ),
    ] = None,
    name: Name = "default",
) -> None:
    """Start the scenario's flows in a lab that is up. `lab report` counts their probes."""
    duration_s = None if length is None else duration("--duration", length)
    if duration_s == 0:
        raise InputError('--duration: is zero; write a duration such as "100min"')
    for line in client.ask_lab(name, command="flows", duration=duration_s):
        note(line)


@app.command()
def report(
    wait: Annotated[bool, typer.Option("--wait", help="Let the flows run for their whole duration.")] = False,
    name: Name = "default",
    as_json: Json = False,
) -> None:
    """End the flows that `lab flows` started, and print the report. The lab stays up."""
    with Progress("waiting for the flows to end"):
        result = client.await_report(name, wait)
    _print_report(result, as_json)


@app.command()
def logs(node: Node, name: Name = "default") -> None:
    """Print a router's log."""
    print(client.ask_lab(name, command="logs", router=node), end="")


@app.command()
def down(name: Name = "default") -> None:
    """End the lab, and everything that runs in it."""
    try:
        with Progress("ending the lab"):
            client.take_down(name)
    except client.NoLab:
        note(f'no lab named "{name}" is up')
