"""The `bundle` command and its subcommands.

send.py     send
recv.py     recv
ping.py     ping
inspect.py  inspect
shared.py   the options and helpers that several of them share
"""

import typer

from spaceospf.cli.bundle import inspect, ping, recv, send

app = typer.Typer(help="Send, receive and inspect bundles.", no_args_is_help=True)
for command in (send.send, recv.recv, ping.ping, inspect.inspect):
    app.command()(command)
