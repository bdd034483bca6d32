"""The options and helpers that several `bundle` commands share."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from spaceospf.model.errors import InputError

MAX_FILE_BYTES = 900_000_000

Priority = Annotated[
    Literal["bulk", "normal", "expedited"],
    typer.Option(help="Bundle priority. On a busy link, higher priorities are sent first."),
]


def read_file(name: str, max_bytes: int) -> bytes:
    try:
        if name == "-":
            return sys.stdin.buffer.read(max_bytes)
        if not max_bytes and Path(name).is_fifo():
            return b""  # Opening and closing a pipe just to check it would terminate its writer.
        with open(name, "rb") as file:
            return file.read(max_bytes)
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}; check the path") from None
