"""The command line: parse, call, print. Each command imports what it needs, so that `show` starts quickly.

planning.py     contacts, route, check
streams.py      route with --algorithm tcg
running.py      sim, daemon
show.py         show
sweep.py        sweep
operating.py    reload, restart, set
lab.py          lab and its subcommands
bundle.py       bundle and its subcommands
exchanges.py    the conversations behind two of those
query.py        query
web.py          web, lab web
decode.py       decode
conformance.py  the conformance suite
options.py      arguments that several commands take
output.py       tables, reports and messages
"""

import errno
import io
import logging
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from spaceospf.cli import (
    bundle,
    conformance,
    decode,
    lab,
    operating,
    planning,
    query,
    running,
    show,
    sweep,
    web,
)
from spaceospf.cli.output import note
from spaceospf.model.errors import InputError, Unavailable

app = typer.Typer(
    help="Link-state routing for routers that move on known paths. Try `spaceospf sim ring`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (running.sim, planning.contacts, planning.route, planning.check, running.daemon, show.show):
    app.command()(command)
app.command()(sweep.sweep)
app.command()(query.query)
app.command()(decode.decode)
app.command()(operating.reload)
app.command()(operating.restart)
app.add_typer(operating.app, name="set")
app.command()(conformance.conformance)
app.command()(web.web)
lab.app.command("web")(web.lab_web)
app.add_typer(lab.app, name="lab")
app.add_typer(bundle.app, name="bundle")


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
    logging.basicConfig(level=logging.INFO, format="%(message)s")


def main() -> None:
    # Nothing here gains from BLAS threads, and a lab forks.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # What goes to a file may be read again, so there a name must survive any locale.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        app(prog_name="spaceospf")
    except (InputError, Unavailable) as error:
        note(f"spaceospf: {error}")
        sys.exit(2)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        note(f"spaceospf: cannot write its output: {error.strerror}; make room, or write it elsewhere")
        sys.exit(2)
