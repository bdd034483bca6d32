"""TOML parsing and conversion to typed tables, with errors that name the file, the key and the fix.

msgspec does the validation. If the type of a field has a `parse` class method, that method parses the value. A
check that involves several fields raises `BadKey` from `__post_init__`.
"""

import re
import tomllib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import inspect as shape

from spaceospf.formats.limits import MAX_DEPTH, MAX_TOML_BYTES
from spaceospf.formats.text import line_at
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.time import LAST_INSTANT, Instant

T = TypeVar("T")
FilePath = Annotated[str, msgspec.Meta(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]

_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}""")


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The base class for a table of a configuration or scenario file."""


class BadKey(InputError):
    """A key has an invalid value. `key` is relative to the table that raises this error."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}")


def parse_toml(path: Path | str, text: str) -> dict[str, Any]:
    if len(text) > MAX_TOML_BYTES:
        raise InputError(f"{path}: is larger than {MAX_TOML_BYTES >> 20} MiB; move sites or contacts to CSV")
    # The time and memory that tomllib needs are quadratic in the number of parts of a dotted key.
    if deep := _DEEP_KEY.search(text):
        raise InputError(f"{path}: line {line_at(text, deep.start())}: is nested over {MAX_DEPTH} deep")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = 'a line reads `key = value`, with text in "quotes" and each key once in its table'
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n", int(found[1]))[int(found[1]) - 1] if found else ""
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            hint = 'write "straight quotes" in place of curly ones'
        elif re.search(r"=\s*-?\d+,\d", line):
            hint = "write a number with a decimal point, and no commas"
        elif re.search(r"=\s*(?:True|False|TRUE|FALSE)\b", line):
            hint = "write true and false in lower case"
        elif "\\" in line:
            hint = "write a path with / in place of each backslash"
        raise InputError(f"{path}: is not valid TOML: {error}; {hint}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: is nested too deeply, or contains a number that is too long") from None


def convert(
    source: Path | str, data: object, kind: type[T], lax: bool = False, in_seconds: bool = False
) -> T:
    """Validate `data` and convert it to the type `kind`. `source` identifies the data in error messages.

    If `lax` is true, "1" and 1.0 are accepted for 1. If `in_seconds` is true, a time may be given as seconds
    since 1970.
    """
    parse = _parse_seconds if in_seconds else _parse
    with suppress(msgspec.ValidationError, UnicodeError):
        return msgspec.convert(data, kind, strict=not lax, dec_hook=parse)
    try:
        return msgspec.convert(normalize_case(data, kind), kind, strict=not lax, dec_hook=parse)
    except msgspec.ValidationError as error:
        raise InputError(f"{source}: {_explain(error, kind)}") from None
    except UnicodeError:
        raise InputError(f"{source}: contains an escape that is not a valid character; remove it") from None


def normalize_case(data: object, kind: type) -> Any:
    """Return `data` with its keys and keywords changed to the letter case that `kind` declares."""
    return _match_case(data, _shape_of(kind))


@cache
def _shape_of(kind: type) -> shape.Type:
    return shape.type_info(kind)


def _match_case(data: object, kind: shape.Type) -> object:
    match _without_none(kind), data:
        case shape.StructType(fields=fields), dict(table):
            known = {field.encode_name.lower(): field for field in fields}
            recased = {}
            for key, value in table.items():
                field = known.get(str(key).lower())
                if field and (
                    key == field.encode_name
                    or not (field.encode_name in table or field.encode_name in recased)
                ):
                    recased[field.encode_name] = _match_case(value, field.type)
                else:
                    recased[key] = value
            return recased
        case shape.CollectionType(item_type=item), list(items):
            return [_match_case(each, item) for each in items]
        case shape.LiteralType(values=values), str(word):
            return next((value for value in values if str(value).lower() == word.strip().lower()), word)
    return data


def _parse(kind: type, value: object) -> object:
    return value if isinstance(value, kind) else kind.parse(value)  # type: ignore[attr-defined]


def _parse_seconds(kind: type, value: object) -> object:
    is_instant = kind is Instant and isinstance(value, int | float) and 0 <= value < LAST_INSTANT
    return kind(value) if is_instant else _parse(kind, value)


def _explain(error: msgspec.ValidationError, kind: type) -> str:
    """Rewrite a msgspec error as a message that names the key and the fix."""
    problem, _, place = str(error).partition(" - at `$")
    key = place.rstrip("`").lstrip(".")
    within = f"{key}." if key else ""
    expected = _type_at(_shape_of(kind), key)

    if isinstance(error.__cause__, BadKey):
        return within + problem
    if isinstance(expected, shape.StructType):
        fields = {field.encode_name: field.type for field in expected.fields}
        if match := re.fullmatch("Object contains unknown field `(.*)`", problem, re.DOTALL):
            return f"{within}{match[1]}: is not a known key; {suggest(match[1], fields)}"
        if match := re.fullmatch("Object missing required field `(.*)`", problem):
            return f"{within}{match[1]}: is missing; add it, as {_describe(fields[match[1]])}"
    if isinstance(expected, shape.LiteralType) and (
        match := re.fullmatch("Invalid enum value (.*)", problem)
    ):
        given = match[1].strip("'")
        return f'{key}: "{given}" is not supported; {suggest(given, map(str, expected.values))}'
    if error.__cause__ is None and expected is not None:
        problem = f"has the wrong type or size; write {_describe(expected)}"
    return f"{key}: {problem}" if key else problem


def _type_at(kind: shape.Type, key: str) -> shape.Type | None:
    found: shape.Type | None = kind
    for part in re.findall(r"\[[^]]*\]|[^.[]+", key):
        if isinstance(found, shape.StructType):
            found = next((field.type for field in found.fields if field.encode_name == part), None)
        elif isinstance(found, shape.TupleType):
            found = found.item_types[int(part.strip("[]"))]
        else:
            found = getattr(found, "item_type", None)
        found = found and _without_none(found)
    return found


def _without_none(kind: shape.Type) -> shape.Type:
    """Return a type without its `| None`."""
    return _without_none(kind.types[0]) if isinstance(kind, shape.UnionType) else kind


_EXAMPLES = {
    "Addresses": 'an address such as "fd00::1"',
    "Duration": 'a duration such as 90 or "100min"',
    "Instant": "a time such as 2026-04-28T00:00:00Z",
    "Size": 'a size such as 1500 or "10MB"',
    "QueueLength": 'a duration such as "50ms", or a size such as "64kB"',
    "NodeId": 'a node such as 5, "977000.5" or "dtn://gale/"',
    "SocketAddress": 'an address and port such as "[::1]:4556"',
    "PeerAddress": 'an address and port such as "[::1]:4556" or "relay.example:4556"',
    "RouterId": 'a router ID such as "0.0.0.1"',
}


def _describe(kind: shape.Type) -> str:
    """Describe the values of a type, for the hint in an error message."""
    match _without_none(kind):
        case shape.IntType() | shape.FloatType() as number:
            noun = "a whole number" if isinstance(number, shape.IntType) else "a number"
            limits = (("at least", number.ge), ("above", number.gt), ("at most", number.le))
            return ", ".join([noun, *(f"{word} {limit:g}" for word, limit in limits if limit is not None)])
        case shape.LiteralType(values=values):
            return " or ".join(f'"{value}"' for value in values)
        case shape.BoolType():
            return "true or false"
        case shape.StructType(fields=fields):
            needed = [field.encode_name for field in fields if field.required]
            return "a table" + (f" with {', '.join(needed)}" if needed else ", under [single brackets]")
        case shape.TupleType(item_types=items):
            return f"a list of {len(items)}, each {_describe(items[0])}"
        case shape.CollectionType(item_type=item, max_length=max_length):
            size = f"at most {max_length:,} " if max_length else ""
            if isinstance(item, shape.StructType):
                return f"a list of {size}tables, each under [[double brackets]]"
            return f"a list of {size}items, each {_describe(item)}"
        case shape.CustomType(cls=cls) if cls.__name__ in _EXAMPLES:
            return _EXAMPLES[cls.__name__]
        case shape.StrType(max_length=int(max_characters)):
            return f"text in quotes, of 1 to {max_characters} characters"
    return "text in quotes"
