"""The `web` and `lab web` commands."""

from ipaddress import ip_address
from typing import TYPE_CHECKING, Annotated

import typer

from spaceospf.cli.lab import Name
from spaceospf.cli.options import DEFAULT_SOCKET, Socket
from spaceospf.cli.output import note
from spaceospf.model.errors import InputError

if TYPE_CHECKING:
    from spaceospf.web.sources import Source

Listen = Annotated[str, typer.Option(metavar="ADDRESS", help="The IP address to listen on.")]
Port = Annotated[
    int, typer.Option(metavar="N", min=0, max=65535, help="The TCP port. 0 selects any free port.")
]


def web(socket: Socket = DEFAULT_SOCKET, listen: Listen = "127.0.0.1", port: Port = 8089) -> None:
    """Serve a live page of the network as one daemon sees it, until Ctrl-C."""
    from spaceospf.web.sources import DaemonSource

    source = DaemonSource(socket)
    source.pulse("")  # Fail now if no daemon answers.
    _serve(source, listen, port)


def lab_web(listen: Listen = "127.0.0.1", port: Port = 8089, name: Name = "default") -> None:
    """Serve a live page of the lab, until Ctrl-C."""
    from spaceospf.lab.client import ask_lab
    from spaceospf.web.sources import LabSource

    ask_lab(name, command="status")  # Fail now if no lab is running.
    _serve(LabSource(name), listen, port)


def _serve(source: "Source", listen: str, port: int) -> None:
    import asyncio

    from spaceospf.web.server import serve

    try:
        address = ip_address(listen)
    except ValueError:
        raise InputError(f'--listen: "{listen}" is not an IP address; write one such as ::1') from None
    if not address.is_loopback:
        note(f"the page has no password: whoever can reach {address} can see the network and send queries")
    asyncio.run(serve(source, address, port, lambda url: print(url, flush=True)))
