"""The one way in for a text file."""

import codecs
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from spaceospf.model.errors import InputError

LARGEST_BYTES = 256 << 20


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 or UTF-32 with a byte-order mark, or what XML declares.

    Line ends become \\n, and no-break spaces plain.
    """
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a file name") from None
    if len(data) > LARGEST_BYTES:
        raise InputError(f"{path}: is larger than {LARGEST_BYTES >> 20} MiB; split it")

    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif declared := re.match(rb"<\?xml[^>]*encoding=[\"']([\w.-]+)", data):
        encoding = declared[1].decode()
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(
            f"{path}: line 1: the encoding {encoding} is not known; save the file as UTF-8"
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line}: is not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: holds NUL bytes, so it is not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def bytes_or_hex(data: bytes) -> bytes:
    """The bytes that a file spells in hex, if that is all it holds, and otherwise its own."""
    with suppress(ValueError):
        encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        return bytes.fromhex("".join(data.decode(encoding).split()).rstrip("\x1a").removeprefix("0x"))
    return data


def parse_json(path: Path, text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: is nested too deeply, or holds too long a number") from None
