"""The `spaceospf` program.

The command-line parser and the libraries that it loads take about 12 MB, which a daemon would keep for as long as it
runs. So the usual form of the `daemon` command is recognized here, and everything else goes to the parser.
"""

import logging
import signal
import sys
from pathlib import Path

from spaceospf.process import run_command


def main() -> None:
    match sys.argv[1:]:
        case ["daemon", "--config", path]:
            run_command(lambda: _run_daemon(Path(path)))
        case _:
            from spaceospf import cli

            cli.main()


def _run_daemon(config: Path) -> None:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        from spaceospf.daemon.service import run_service

        run_service(config)
    except KeyboardInterrupt:  # Ctrl-C came before the daemon handled signals.
        sys.exit(128 + signal.SIGINT)


if __name__ == "__main__":
    main()
