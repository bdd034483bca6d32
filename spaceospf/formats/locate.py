"""The line of a TOML file that an error's key is on, which the parser does not keep."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spaceospf.formats.text import lines
from spaceospf.model.errors import InputError

_HEAD = re.compile(r"(\[{0,2})[ \t]*+([\w.-]++)[ \t]*+([]=])")


@contextmanager
def with_line(path: Path | str, text: str) -> Iterator[None]:
    """Add the line to an error from the block that begins with `path` and a key."""
    try:
        yield
    except InputError as error:
        message = str(error)
        key = re.match(re.escape(f"{path}: ") + r"([\w.\[\]-]+): ", message)
        if not key or ": line " in message or not (line := _line_of(key[1].lower(), text)):
            raise
        raise InputError(f"{message} (line {line})") from None


def _line_of(key: str, text: str) -> int | None:
    """That of the key, or else of the innermost table or key that holds it."""
    counts, table, found = Counter[str](), "", {}
    for number, line in lines(text):
        if not (head := _HEAD.match(line.lower())) or bool(head[1]) != (head[3] == "]"):
            continue
        if head[1]:
            table, parts = "", head[2].split(".")
            for depth, part in enumerate(parts, 1):
                table += f".{part}"
                counts[table] += head[1] == "[[" and depth == len(parts)
                table += f"[{counts[table] - 1}]" if counts[table] else ""
        place = table if head[1] else f"{table}.{head[2]}"
        if f".{key}.".startswith((f"{place}.", f"{place}[")):
            found[len(place)] = number
    return found[max(found)] if found else None
