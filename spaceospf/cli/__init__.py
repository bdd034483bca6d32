"""The command line. Each command parses its arguments, calls the library and prints the result.

A command imports the modules that it needs inside its function, so that `--help` and `show` start quickly.
Results go to standard output and messages to standard error. The exit status is 1 for a negative result, such
as no route, and 2 for invalid input or an unavailable resource.

sim.py          sim
sweep.py        sweep
contacts.py     contacts
route.py        route
trace.py        trace
check.py        check
cert.py         cert
daemon.py       daemon
show.py         show
control.py      reload, restart, set
bundle/         bundle and its subcommands
file.py         file send, file recv
query.py        query
lab.py          lab and its subcommands
web.py          web, lab web
decode.py       decode
conformance.py  conformance
options.py      the arguments and options that several commands share
output.py       tables, reports and messages
progress.py     the progress of long commands
completion.py   shell completion
"""

import logging
import sys
from importlib.metadata import version
from typing import Annotated, TextIO

import typer

from spaceospf.cli import (
    bundle,
    cert,
    check,
    conformance,
    contacts,
    control,
    daemon,
    decode,
    file,
    lab,
    query,
    route,
    show,
    sim,
    sweep,
    trace,
    web,
)
from spaceospf.cli.progress import hidden
from spaceospf.process import run_command

app = typer.Typer(
    help="Link-state routing for routers that move on known trajectories. Try `spaceospf sim ring`.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (sim.sim, contacts.contacts, route.route, trace.trace, check.check, daemon.daemon, show.show):
    app.command()(command)
app.command()(cert.cert)
app.command()(sweep.sweep)
app.command()(query.query)
app.command()(decode.decode)
app.command()(control.reload)
app.command()(control.restart)
app.add_typer(control.app, name="set")
app.command()(conformance.conformance)
app.command()(web.web)
lab.app.command("web")(web.lab_web)
app.add_typer(lab.app, name="lab")
app.add_typer(bundle.app, name="bundle")
app.add_typer(file.app, name="file")


class _LogHandler(logging.StreamHandler[TextIO]):
    def emit(self, record: logging.LogRecord) -> None:
        with hidden(sys.stderr):
            super().emit(record)


def _print_version(asked: bool) -> None:
    if asked:
        print(version("spaceospf"))
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[_LogHandler()])


def main() -> None:
    run_command(lambda: app(prog_name="spaceospf"))
