"""What every command does at its start, and how it reports an error at its end."""

import errno
import io
import os
import sys
from collections.abc import Callable
from typing import NoReturn

from spaceospf.model.errors import InputError, Unavailable


def run_command(command: Callable[[], object]) -> None:
    # No command benefits from BLAS threads, and the lab forks, which is unsafe with threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Output to a file may be read again, so it is always UTF-8, which preserves names in any locale.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        command()
    except (InputError, Unavailable) as error:
        _fail(str(error))
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        _fail(f"cannot write its output: {error.strerror}; free some disk space, or write it elsewhere")


def _fail(message: str) -> NoReturn:
    print(f"spaceospf: {message}", file=sys.stderr, flush=True)
    sys.exit(2)
