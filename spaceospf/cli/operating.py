"""`reload`, `restart` and `set`: telling a running daemon."""

from pathlib import Path
from typing import Annotated

import typer

from spaceospf.cli.options import DEFAULT_SOCKET, Socket, duration
from spaceospf.model.errors import InputError, blame
from spaceospf.model.time import Instant

app = typer.Typer(help="Tell a running daemon of a new trajectory or a planned outage.", no_args_is_help=True)


def _tell(path: str, command: str, table: object = None) -> None:
    from spaceospf.daemon.control.client.sync import ask

    print(ask(path, {"command": command, "table": table}))


def reload(path: Socket = DEFAULT_SOCKET) -> None:
    """Have a daemon read its configuration again, as SIGHUP does. A bad one is refused."""
    _tell(path, "reload")


def restart(path: Socket = DEFAULT_SOCKET) -> None:
    """Have a daemon run its program anew while forwarding goes on, as SIGUSR1 does."""
    _tell(path, "restart")


@app.command()
def trajectory(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Orbital elements, an OEM, or TOML with [trajectory].")
    ],
    name: Annotated[
        str | None, typer.Option("--object", metavar="NAME", help="Which object, if FILE has several.")
    ] = None,
    path: Socket = DEFAULT_SOCKET,
) -> None:
    """Give the router a new trajectory, as after a manoeuvre."""
    import msgspec

    from spaceospf.node.config import load_trajectory

    _tell(path, "trajectory", msgspec.to_builtins(load_trajectory(file, name), enc_hook=float))


@app.command()
def outage(
    length: Annotated[
        str | None, typer.Option("--for", metavar="D", help="How long: 90s, 10min or 2h.")
    ] = None,
    after: Annotated[
        str | None,
        typer.Option("--in", metavar="D", help="From now. By default, as soon as others can route round it."),
    ] = None,
    start: Annotated[
        str | None, typer.Option("--at", metavar="TIME", help="Or a date and time, in UTC.")
    ] = None,
    neighbor: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only the link to this neighbor.")
    ] = None,
    interface: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only the links of this interface.")
    ] = None,
    cancel: Annotated[bool, typer.Option("--cancel", help="Call off those links' outages.")] = False,
    path: Socket = DEFAULT_SOCKET,
) -> None:
    """Plan for space links to be out, so that traffic leaves them first."""
    if bool(length) == cancel or (after and start) or (cancel and (after or start)):
        raise InputError("give --for, with --in or --at if you wish, or else --cancel")
    with blame("--at"):
        at = start and float(Instant.parse(start))
    table = {
        "neighbor": neighbor,
        "interface": interface,
        "start": at,
        "after": after and duration("--in", after),
        "length": length and duration("--for", length),
        "cancel": cancel,
    }
    _tell(path, "outage", table)
