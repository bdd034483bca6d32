"""The line of a TOML or JSON file that an error's key is on, which the parsers do not keep."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from spaceospf.formats.text import line_at, lines, opening
from spaceospf.model.errors import InputError

_HEAD = re.compile(r"(\[{0,2})[ \t]*+([\w.-]++)[ \t]*+([]=])")
_STRING = r'"(?:[^"\\\n]++|\\.)*+"'
_TOKEN = re.compile(_STRING + r"|(?://|#).*|[][{},]|[\w.+-]++")
_FLAT_OBJECT = re.compile(r'\{(?:[^][{}"/#]++|' + _STRING + r")*+\}")


@contextmanager
def with_line(path: Path | str, text: str) -> Iterator[None]:
    """Add the line to an error from the block that begins with `path` and a key."""
    try:
        yield
    except InputError as error:
        message = str(error)
        key = re.match(re.escape(f"{path}: ") + r"([\w.\[\]-]+): ", message)
        if not key or re.search(r": line |\(line \d+\)$", message) or not (line := key_line(key[1], text)):
            raise
        raise InputError(f"{message} (line {line})") from None


def key_line(key: str, text: str) -> int | None:
    """That of a key such as `site[0].name`, or else of the innermost table or key that holds it."""
    start = opening(text)
    if not start.startswith(("{", "[{")):
        return _toml_line(key.lower(), text)
    parts = re.findall(r"\[([0-9]{1,9})\]|([^.[]+)", key.lower())
    steps = [int(index) if index else name for index, name in parts]
    # A file that is a bare list stands for its one key.
    return json_line(text, steps[start.startswith("[") :])


def json_line(text: str, steps: Sequence[str | int]) -> int:
    """That of the value which these indexes and lower-case keys lead to, or as far as they lead, in sound JSON."""
    within: list[str | int | None] = []  # None stands for a key that is yet to come.
    depth, offset, end = -1, 0, 0
    while token := _TOKEN.search(text, end):
        word, end = token[0], token.end()
        if word in ("]", "}"):
            within.pop()
        elif word == ",":
            if len(within) <= depth:
                break
            within[-1] = within[-1] + 1 if isinstance(within[-1], int) else None
        elif word[0] not in "/#":
            if within and within[-1] is None:
                within[-1] = word.strip('"').lower()
            is_on_the_way = within == list(steps[: len(within)])
            if len(within) > depth and is_on_the_way:
                depth, offset = len(within), token.start()
            if not is_on_the_way and (flat := _FLAT_OBJECT.match(text, token.start())):
                end = flat.end()
            elif word in ("[", "{"):
                within.append(0 if word == "[" else None)
    return line_at(text, offset)


def _toml_line(key: str, text: str) -> int | None:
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
