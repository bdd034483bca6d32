"""The `daemon` command."""

from pathlib import Path
from typing import Annotated

import typer


def daemon(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The router's configuration file, in TOML.")],
) -> None:
    """Run the routing daemon.

    It runs until SIGTERM or Ctrl-C. SIGHUP reloads its configuration.
    """
    from spaceospf.daemon.service import run_service

    run_service(config)
