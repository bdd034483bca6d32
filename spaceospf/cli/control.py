"""The commands that control a running daemon: `reload`, `restart` and `set`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from spaceospf.cli.options import DEFAULT_SOCKET, Socket, duration
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.time import Instant

app = typer.Typer(help="Give a running daemon a new trajectory or a planned outage.", no_args_is_help=True)

_MAX_STATES = 16_000
"""The most states that are sent to a daemon. They make a control request of 1 MB."""


def _send_command(path: str, command: str, table: object = None) -> None:
    from spaceospf.daemon.control.client.sync import ask

    print(ask(path, {"command": command, "table": table}))


def reload(path: Socket = DEFAULT_SOCKET) -> None:
    """Make a daemon reload its configuration, as SIGHUP does.

    An invalid configuration is rejected, and the current one stays in use.
    """
    _send_command(path, "reload")


def restart(path: Socket = DEFAULT_SOCKET) -> None:
    """Restart a daemon gracefully, as SIGUSR1 does.

    The daemon runs its program again while packet forwarding continues.
    """
    _send_command(path, "restart")


@app.command()
def trajectory(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="File with orbital elements, a CCSDS Orbit Ephemeris Message (OEM), a JPL Horizons vector "
            "table, or a TOML [trajectory] table.",
        ),
    ],
    name: Annotated[
        str | None,
        typer.Option("--object", metavar="NAME", help="Object to use, if FILE describes more than one."),
    ] = None,
    path: Socket = DEFAULT_SOCKET,
) -> None:
    """Give the router a new trajectory, for example after a maneuver."""
    import msgspec

    from spaceospf.node.config import load_trajectory
    from spaceospf.ospf.config import TrajectoryConfig

    table = load_trajectory(file, name)
    if table.states:
        table = TrajectoryConfig(states=table.states.limited(time.time(), _MAX_STATES))
    _send_command(path, "trajectory", msgspec.to_builtins(table, enc_hook=float))


@app.command()
def outage(
    length: Annotated[
        str | None,
        typer.Option("--for", metavar="D", help="Duration of the outage, such as 90s, 10min or 2h."),
    ] = None,
    after: Annotated[
        str | None,
        typer.Option(
            "--in",
            metavar="D",
            help="Time until the outage starts, such as 10min. By default it starts as soon as other routers can "
            "route around it.",
        ),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            "--at", metavar="TIME", help="Start of the outage as a UTC date and time, instead of --in."
        ),
    ] = None,
    neighbor: Annotated[
        str | None, typer.Option(metavar="NAME", help="Apply only to the link to this neighbor.")
    ] = None,
    interface: Annotated[
        str | None, typer.Option(metavar="NAME", help="Apply only to the links on this interface.")
    ] = None,
    cancel: Annotated[
        bool, typer.Option("--cancel", help="Cancel the planned outages of the selected links.")
    ] = False,
    path: Socket = DEFAULT_SOCKET,
) -> None:
    """Schedule an outage of space links.

    Traffic moves to other links before the outage starts.
    """
    if bool(length) == cancel or (after and start) or (cancel and (after or start)):
        raise InputError("give --for, optionally with one of --in and --at, or give --cancel instead")
    with error_context("--at"):
        at = start and float(Instant.parse(start))
    table = {
        "neighbor": neighbor,
        "interface": interface,
        "start": at,
        "after": after and duration("--in", after),
        "length": length and duration("--for", length),
        "cancel": cancel,
    }
    _send_command(path, "outage", table)
