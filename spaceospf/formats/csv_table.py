"""CSV as spreadsheets save it: with any common delimiter, and possibly with a title, comments or blank lines."""

import csv
import logging
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import TextIO

from spaceospf.formats.limits import MAX_VALUES, check_count
from spaceospf.formats.text import lines
from spaceospf.model.errors import InputError, printable
from spaceospf.model.ids import check_name

log = logging.getLogger(__name__)

Row = tuple[int, list[str]]
"""The number of the line on which a row starts, and the cells of the row."""

_MAX_TITLE_LINES = 50
_MAX_LINE_LENGTH = 10_000
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_HORIZONTAL_RULE = re.compile(r"\s*|[-=:+| \t]{3,}\n?")
_NEEDS_ESCAPE = re.compile(r"'*\s*[-=+@#]")
_NUMBER = re.compile(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?")
_AMBIGUOUS_NUMBER = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED_NUMBER = re.compile(r"(-?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")


def key(cell: str) -> str:
    """Normalize a column heading by removing letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", cell.casefold())


def delimiter_of(line: str) -> str:
    """Detect the delimiter of a line. Other delimiters are preferred to a comma, which may be a decimal comma."""
    bare = re.sub(r'"[^"]*"', "x", line[:_MAX_LINE_LENGTH]).strip()
    other = max(";\t|", key=bare.count)
    return other if bare.count(other) >= min(2, bare.count(",")) and other in bare else ","


def find_line(text: str, fits: Callable[[list[str]], bool], comments: bool = False) -> tuple[int, str] | None:
    """Return the number and the delimiter of the first line near the top whose cells satisfy `fits`.

    If `comments` is true, only comment lines are searched. Otherwise they are skipped.
    """
    for number, line in islice(lines(text[: 1 << 20]), 2000):
        if bool(_COMMENT.match(line)) == comments and fits(line[:_MAX_LINE_LENGTH].split(delimiter_of(line))):
            return number, delimiter_of(line)
    return None


def rows(path: Path, text: str, top: int, delimiter: str, max_rows: int, item_name: str) -> Iterator[Row]:
    """Yield the rows from line `top` on, with their cells stripped. Line `top` is never treated as a comment.

    Horizontal rules, such as the one under a Markdown header, are skipped. So are repeats of the first row,
    which occur in concatenated files. A file with far more than `max_rows` rows is rejected before it is
    parsed, but the calling function must check the exact count.
    """
    check_count(path, text.count(delimiter), MAX_VALUES, "values")
    if text.count("\n") > max_rows:
        filled = islice(re.finditer(r"(?m)^[ \t]*+[^#\n]", text), max_rows + _MAX_TITLE_LINES + 1)
        check_count(path, sum(1 for _ in filled) - _MAX_TITLE_LINES, max_rows, item_name)
    start = 0

    def feed() -> Iterator[str]:
        nonlocal start
        for number, match in islice(enumerate(re.finditer(r".*\n|.+", text), 1), top - 1, None):
            if (
                start
                or number == top
                or not (_HORIZONTAL_RULE.fullmatch(match[0]) or _COMMENT.match(match[0]))
            ):
                start = start or number
                yield match[0]
        if start:
            raise InputError(f"{path}: line {start}: has a quotation mark that is never closed")

    multiline_rows: list[int] = []
    first: list[str] = []
    try:
        for row in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            cells = [cell.strip() for cell in row]
            if "\n" in "".join(cells):
                multiline_rows.append(start)
                cells = [" ".join(cell.split()) for cell in cells]
            if any(cells) and cells != first:
                first = first or cells
                yield start, cells
            start = 0
    except csv.Error as error:
        raise InputError(f"{path}: line {start}: is not valid CSV: {error}") from None
    if multiline_rows:
        log.warning("%s: line %d: a line break within quotes was read as a space", path, multiline_rows[0])


def columns(path: Path, header: Row, name_of: Callable[[str], str], known: Collection[str]) -> list[str]:
    """Return the name of each column.

    Log a warning if an unknown column looks like a misspelling of a missing one.
    """
    line, cells = header
    names = [name_of(cell) for cell in cells]
    for name in known:
        if names.count(name) > 1:
            raise InputError(f'{path}: line {line}: has the column "{name}" twice; remove one')
    missing = [name for name in known if name not in names]
    for cell, name in zip(cells[:100], names, strict=False):
        if name not in known and (near := get_close_matches(name[:100], missing, 1, 0.75)):
            message = '%s: line %d: the column "%s" is ignored; did you mean "%s"?'
            log.warning(message, path, line, printable(cell), near[0])
    return names


def cells_by_name(path: Path, header: list[str], row: Row) -> dict[str, str]:
    """Return the cells of a row by column name."""
    line, cells = row
    if any(cells[len(header) :]) or any(header[len(cells) :]):
        raise InputError(f"{path}: line {line}: has {len(cells)} fields, and the header {len(header)}")
    return dict(zip(header, cells, strict=False))


def escape_name(name: str) -> str:
    """Prefix an apostrophe to a name that would be read as a spreadsheet formula or as a comment."""
    return f"'{name}" if _NEEDS_ESCAPE.match(name) else name


def write_rows(file: TextIO, table: Iterable[Iterable[object]]) -> None:
    """Write CSV in which no cell can be run as a formula. Negative numbers are written unchanged."""
    csv.writer(file, lineterminator="\n").writerows(
        [escape_name(cell) if isinstance(cell, str) and not _NUMBER.fullmatch(cell) else cell for cell in row]
        for row in table
    )


def unescape_name(cell: str) -> str:
    """Return the name in a cell, without the apostrophe that `escape_name` may have added."""
    name = " ".join(cell.split()) if "\t" in cell else cell
    return name[1:] if name.startswith("'") and _NEEDS_ESCAPE.match(name) else name


def parse_name(cell: str) -> str:
    return check_name(unescape_name(cell))


def decimal_marks(numbers: Iterable[str], delimiter: str) -> str:
    """Return the decimal marks that the unambiguous numbers use, or else the usual mark for the delimiter."""
    found = set()
    for cell in numbers:
        if ("." in cell or "," in cell) and not _AMBIGUOUS_NUMBER.fullmatch(cell):
            mark = cell[max(cell.rfind("."), cell.rfind(","))]
            found.add(mark if cell.count(mark) == 1 else ".,".replace(mark, ""))
    return "".join(sorted(found | ({"."} if delimiter == "," else set()))) or (
        "," if delimiter == ";" else "."
    )


def number(cell: str, marks: str, minimum: float, maximum: float) -> float:
    """Parse a number. Thousands separators are accepted, unless the separator could also be a decimal mark."""
    text = cell.replace("\u2212", "-")
    if match := _AMBIGUOUS_NUMBER.fullmatch(text):
        if match[1] not in marks or (match[1] == "," and "." in marks):
            whole, part = text.split(match[1])
            hint = f"write {whole}{part}, or {whole}{marks[-1]}{part}"
            raise InputError(f'"{cell}" may have its thousands grouped; {hint}')
    elif match := _GROUPED_NUMBER.fullmatch(text):
        text = f"{match[1].replace(match[2], '')}.{match[3] or 0}"
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not minimum <= value <= maximum:
        raise InputError(f'"{cell}" is not a number from {minimum:g} to {maximum:g}; write one, with no unit')
    return value
