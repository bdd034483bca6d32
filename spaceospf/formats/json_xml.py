"""JSON and XML, within limits."""

import json
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from spaceospf.formats.limits import DEEPEST, MAX_CONTAINERS, MAX_VALUES, check_count
from spaceospf.formats.text import line_at
from spaceospf.model.errors import InputError

_STRING = r'("(?:[^"\\\n]++|\\.)*+"?)'
_COMMENT = re.compile(_STRING + r"|(?://|#).*")
_LAST_COMMA = re.compile(_STRING + r"|,(?=\s*+[]}])")
_GAP = r"(?:\s++|(?://|#).*+)*+"
_TWO_OBJECTS = re.compile(_GAP + r"\{.*\}[ \t]*+\n" + _GAP + r"\{")
_BETWEEN_OBJECTS = re.compile(r"\}(?=[ \t]*+\n\s*+\{)")

Fields = dict[str, str]


def _check_size(path: Path, text: str) -> None:
    check_count(path, text.count("{") + text.count("["), MAX_CONTAINERS, "objects and lists")
    check_count(path, text.count(","), MAX_VALUES, "values")


def lines_as_list(path: Path, text: str) -> str:
    """JSON Lines as one list, with each object on the line that it had. Other text stays as it is."""
    if not _TWO_OBJECTS.match(text):
        return text
    _check_size(path, text)
    return "[" + _BETWEEN_OBJECTS.sub("},", _COMMENT.sub(r"\1", text)) + "]"


def parse_json(path: Path, text: str) -> Any:
    """It may have comments to the end of a line, and a comma after the last item."""
    _check_size(path, text)
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if text[error.pos : error.pos + 1] not in ("/", "#", "]", "}", ","):
                raise
            return json.loads(_LAST_COMMA.sub(r"\1", _COMMENT.sub(r"\1", text)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: is nested too deeply, or holds too long a number") from None


def xml_records(path: Path, text: str, tags: set[str], most: int) -> list[tuple[int, str, Fields]]:
    """The line and the tag of each element with one of `tags`, and the text of all within it. Tags are in capitals."""
    check_count(path, text.count("<"), MAX_VALUES, "tags")
    body = text.lstrip()
    parser, skipped = expat.ParserCreate(), line_at(text, len(text) - len(body)) - 1
    records: list[tuple[int, str, Fields]] = []
    within: list[Fields | None] = [None]
    pieces: list[str] = []

    def start(name: str, _: object) -> None:
        if len(within) > DEEPEST:
            raise InputError(
                f"{path}: line {parser.CurrentLineNumber + skipped}: is nested over {DEEPEST} deep"
            )
        pieces.clear()
        within.append(within[-1])
        if (tag := name.rpartition(":")[2].upper()) in tags:
            fields: Fields = {}
            within[-1] = fields
            records.append((parser.CurrentLineNumber + skipped, tag, fields))
            check_count(path, len(records), most, "records")

    def end(name: str) -> None:
        if (fields := within.pop()) is not None:
            fields[name.rpartition(":")[2].upper()] = "".join(pieces).strip()
        pieces.clear()

    def entity(*_: object) -> None:
        raise InputError(f"{path}: line {parser.CurrentLineNumber + skipped}: declares an entity; remove it")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = pieces.append, entity
    parser.buffer_text = parser.specified_attributes = True
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{path}: line {error.lineno + skipped}: is not valid XML: {cause}") from None
    except UnicodeEncodeError:
        raise InputError(
            f"{path}: is not valid XML: it holds what is no character; save it as UTF-8"
        ) from None
    return records
