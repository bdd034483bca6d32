"""The line number of a TOML or JSON key, for error messages. The parsers do not keep line numbers."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from spaceospf.formats.text import first_content, line_at, lines
from spaceospf.model.errors import InputError

_HEAD = re.compile(r"(\[{0,2})[ \t]*+([\w.-]++)[ \t]*+([]=])")
_STRING = r'"(?:[^"\\\n]++|\\.)*+"'
_TOKEN = re.compile(_STRING + r"|(?://|#).*|[][{},]|[\w.+-]++")
_FLAT_OBJECT = re.compile(r'\{(?:[^][{}"/#]++|' + _STRING + r")*+\}")


@contextmanager
def with_line(path: Path | str, text: str) -> Iterator[None]:
    """Append the line number to an `InputError` from the block, if its message begins with `path` and a key."""
    try:
        yield
    except InputError as error:
        message = str(error)
        key = re.match(re.escape(f"{path}: ") + r"([\w.\[\]-]+): ", message)
        if not key or re.search(r": line |\(line \d+\)$", message) or not (line := key_line(key[1], text)):
            raise
        raise InputError(f"{message} (line {line})") from None


def key_line(key: str, text: str) -> int | None:
    """Return the line of a key such as `site[0].name`, or else of the innermost table or key that contains it."""
    start = first_content(text)
    if not start.startswith(("{", "[{")):
        return _toml_line(key.lower(), text)
    parts = re.findall(r"\[([0-9]{1,9})\]|([^.[]+)", key.lower())
    steps = [int(index) if index else name for index, name in parts]
    # If the file is only a list, that list is the value of the first part of the key.
    return json_line(text, steps[start.startswith("[") :])


def json_line(text: str, steps: Sequence[str | int]) -> int:
    """Return the line of the value that `steps` lead to, or of the last step that exists.

    `steps` are list indexes and lower-case keys. `text` must be valid JSON.
    """
    current_path: list[str | int | None] = []  # None means that the key has not been read yet.
    depth, offset, end = -1, 0, 0
    while token := _TOKEN.search(text, end):
        word, end = token[0], token.end()
        if word in ("]", "}"):
            current_path.pop()
        elif word == ",":
            if len(current_path) <= depth:
                break
            current_path[-1] = current_path[-1] + 1 if isinstance(current_path[-1], int) else None
        elif word[0] not in "/#":
            if current_path and current_path[-1] is None:
                current_path[-1] = word.strip('"').lower()
            is_on_path = current_path == list(steps[: len(current_path)])
            if len(current_path) > depth and is_on_path:
                depth, offset = len(current_path), token.start()
            if not is_on_path and (flat := _FLAT_OBJECT.match(text, token.start())):
                end = flat.end()
            elif word in ("[", "{"):
                current_path.append(0 if word == "[" else None)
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
