"""The `bundle` command and its subcommands.

send.py      send
sender.py    hands the files of `send` to the daemon
recv.py      recv
receiver.py  saves the bundles of `recv` as files
stored.py    list, cancel
ping.py      ping
inspect.py   inspect
shared.py    the options and limits that several of them share
"""

import typer

from spaceospf.cli.bundle import inspect, ping, recv, send, stored

app = typer.Typer(help="Send, receive, list, cancel and inspect bundles.", no_args_is_help=True)
app.command()(send.send)
app.command()(recv.recv)
app.command("list")(stored.list_bundles)
app.command()(stored.cancel)
app.command()(ping.ping)
app.command()(inspect.inspect)
