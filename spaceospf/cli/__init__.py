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

import errno
import io
import logging
import os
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
from spaceospf.cli.output import note
from spaceospf.cli.progress import hidden
from spaceospf.model.errors import InputError, Unavailable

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
    # No command benefits from BLAS threads, and the lab forks, which is unsafe with threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Output to a file may be read again, so it is always UTF-8, which preserves names in any locale.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        app(prog_name="spaceospf")
    except (InputError, Unavailable) as error:
        note(f"spaceospf: {error}")
        sys.exit(2)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        note(
            f"spaceospf: cannot write its output: {error.strerror}; free some disk space, or write it elsewhere"
        )
        sys.exit(2)
