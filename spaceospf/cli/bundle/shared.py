"""The options and limits that several `bundle` commands share."""

from typing import Annotated, Literal

import typer

MAX_FILE_BYTES = 900_000_000

Priority = Annotated[
    Literal["bulk", "normal", "expedited"],
    typer.Option(help="Bundle priority. On a busy link, higher priorities are sent first."),
]
