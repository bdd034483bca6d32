"""JSON and XML parsing, with limits on size and nesting."""

import json
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from spaceospf.formats.limits import MAX_CONTAINERS, MAX_DEPTH, MAX_VALUES, check_count
from spaceospf.formats.text import line_at
from spaceospf.model.errors import InputError

_STRING = r'("(?:[^"\\\n]++|\\.)*+"?)'
_COMMENT = re.compile(_STRING + r"|(?://|#).*")
_TRAILING_COMMA = re.compile(_STRING + r"|,(?=\s*+[]}])")
_GAP = r"(?:\s++|(?://|#).*+)*+"
_TWO_OBJECTS = re.compile(_GAP + r"\{.*\}[ \t]*+\n" + _GAP + r"\{")
_BETWEEN_OBJECTS = re.compile(r"\}(?=[ \t]*+\n\s*+\{)")

Fields = dict[str, str]


def _check_size(path: Path, text: str) -> None:
    check_count(path, text.count("{") + text.count("["), MAX_CONTAINERS, "objects and lists")
    check_count(path, text.count(","), MAX_VALUES, "values")


def lines_as_list(path: Path, text: str) -> str:
    """Rewrite JSON Lines as one JSON list, with each object on its original line.

    Other text is returned unchanged.
    """
    if not _TWO_OBJECTS.match(text):
        return text
    _check_size(path, text)
    return "[" + _BETWEEN_OBJECTS.sub("},", _COMMENT.sub(r"\1", text)) + "]"


def parse_json(path: Path, text: str) -> Any:
    """Parse JSON. Line comments and trailing commas are accepted."""
    _check_size(path, text)
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if text[error.pos : error.pos + 1] not in ("/", "#", "]", "}", ","):
                raise
            return json.loads(_TRAILING_COMMA.sub(r"\1", _COMMENT.sub(r"\1", text)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: is nested too deeply, or contains a number that is too long") from None


def xml_records(path: Path, text: str, tags: set[str], max_records: int) -> list[tuple[int, str, Fields]]:
    """Return the line, the tag and the fields of each element whose tag is in `tags`.

    The fields map the tag of each element inside it to its text. All tags are converted to upper case.
    """
    check_count(path, text.count("<"), MAX_VALUES, "tags")
    body = text.lstrip()
    parser, skipped = expat.ParserCreate(), line_at(text, len(text) - len(body)) - 1
    records: list[tuple[int, str, Fields]] = []
    open_elements: list[Fields | None] = [None]
    pieces: list[str] = []

    def start(name: str, _: object) -> None:
        if len(open_elements) > MAX_DEPTH:
            raise InputError(
                f"{path}: line {parser.CurrentLineNumber + skipped}: is nested over {MAX_DEPTH} deep"
            )
        pieces.clear()
        open_elements.append(open_elements[-1])
        if (tag := name.rpartition(":")[2].upper()) in tags:
            fields: Fields = {}
            open_elements[-1] = fields
            records.append((parser.CurrentLineNumber + skipped, tag, fields))
            check_count(path, len(records), max_records, "records")

    def end(name: str) -> None:
        if (fields := open_elements.pop()) is not None:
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
            f"{path}: is not valid XML: it contains an invalid character; save it as UTF-8"
        ) from None
    return records
