"""The `bundle inspect` command."""

import sys
from typing import Annotated, Any

import typer

from spaceospf.cli.bundle.shared import MAX_FILE_BYTES
from spaceospf.cli.options import Json
from spaceospf.cli.output import print_json, print_table, span
from spaceospf.model.errors import InputError, Malformed


def inspect(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="File with one bundle, in binary or hexadecimal. Use - for standard input."
        ),
    ],
    as_json: Json = False,
) -> None:
    """Verify the CRCs of a bundle and print its blocks."""
    from spaceospf.dtn.inspect import describe
    from spaceospf.formats.text import bytes_or_hex

    try:
        found = describe(bytes_or_hex(_read(file)))
    except Malformed as error:
        raise InputError(f"{file}: is not a valid BPv7 bundle: {error}") from None
    if as_json:
        print_json(found)
        return
    blocks: list[dict[str, Any]] = found.pop("blocks")
    found |= {"lifetime": span(found["lifetime"]), "flags": ", ".join(found["flags"]) or None}
    print_table(
        ["field", "value"],
        ([key.replace("_", " "), value] for key, value in found.items() if value is not None),
    )
    print()
    print_table(
        ["block", "type", "bytes", "crc", "flags", "says"],
        (
            [
                block["number"],
                f"{block['type']} ({block['name'] or 'unknown'}{', protected' * block['protected']})",
                block["size"],
                block["crc"],
                ", ".join(block["flags"]) or None,
                block["says"],
            ]
            for block in blocks
        ),
    )


def _read(name: str) -> bytes:
    try:
        if name == "-":
            return sys.stdin.buffer.read(MAX_FILE_BYTES)
        with open(name, "rb") as file:
            return file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}; check the path") from None
