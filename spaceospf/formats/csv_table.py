"""CSV as spreadsheets save it: any common delimiter, with a title, comments or blank lines about it."""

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
"""The line on which it starts, and its cells."""

_TITLE_LINES = 50
_WIDEST = 10_000
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_RULE = re.compile(r"\s*|[-=:+| \t]{3,}\n?")
_ACTIVE = re.compile(r"'*\s*[-=+@#]")
_NUMBER = re.compile(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?")
_DOUBTFUL = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"(-?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")


def key(cell: str) -> str:
    """A column's name, whatever its case and whatever joins its words."""
    return re.sub(r"[\W_]+", "", cell.casefold())


def delimiter_of(line: str) -> str:
    """A comma may also be a decimal one, so it comes last."""
    bare = re.sub(r'"[^"]*"', "x", line[:_WIDEST]).strip()
    other = max(";\t|", key=bare.count)
    return other if bare.count(other) >= min(2, bare.count(",")) and other in bare else ","


def find_line(text: str, fits: Callable[[list[str]], bool], comments: bool = False) -> tuple[int, str] | None:
    """The number and the delimiter of the first line, near the top, whose cells fit."""
    for number, line in islice(lines(text[: 1 << 20]), 2000):
        if bool(_COMMENT.match(line)) == comments and fits(line[:_WIDEST].split(delimiter_of(line))):
            return number, delimiter_of(line)
    return None


def rows(path: Path, text: str, top: int, delimiter: str, most: int, things: str) -> Iterator[Row]:
    """From line `top` on, which is never taken for a comment. Cells are stripped.

    A rule is skipped, as under a Markdown header, and so is the first row where joined files repeat it.
    A file with far more than `most` rows is refused at once; the caller counts them exactly.
    """
    check_count(path, text.count(delimiter), MAX_VALUES, "values")
    if text.count("\n") > most:
        filled = islice(re.finditer(r"(?m)^[ \t]*+[^#\n]", text), most + _TITLE_LINES + 1)
        check_count(path, sum(1 for _ in filled) - _TITLE_LINES, most, things)
    start = 0

    def feed() -> Iterator[str]:
        nonlocal start
        for number, match in islice(enumerate(re.finditer(r".*\n|.+", text), 1), top - 1, None):
            if start or number == top or not (_RULE.fullmatch(match[0]) or _COMMENT.match(match[0])):
                start = start or number
                yield match[0]
        if start:
            raise InputError(f"{path}: line {start}: has a quotation mark that is never closed")

    broken: list[int] = []
    first: list[str] = []
    try:
        for row in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            cells = [cell.strip() for cell in row]
            if "\n" in "".join(cells):
                broken.append(start)
                cells = [" ".join(cell.split()) for cell in cells]
            if any(cells) and cells != first:
                first = first or cells
                yield start, cells
            start = 0
    except csv.Error as error:
        raise InputError(f"{path}: line {start}: is not valid CSV: {error}") from None
    if broken:
        log.warning("%s: line %d: a line break within quotes was read as a space", path, broken[0])


def columns(path: Path, header: Row, name_of: Callable[[str], str], known: Collection[str]) -> list[str]:
    """The name of each column. One that is not known, but looks like one that is lacking, gets a warning."""
    line, cells = header
    names = [name_of(cell) for cell in cells]
    for name in known:
        if names.count(name) > 1:
            raise InputError(f'{path}: line {line}: has the column "{name}" twice; remove one')
    lacking = [name for name in known if name not in names]
    for cell, name in zip(cells[:100], names, strict=False):
        if name not in known and (near := get_close_matches(name[:100], lacking, 1, 0.75)):
            message = '%s: line %d: the column "%s" is left out; did you mean "%s"?'
            log.warning(message, path, line, printable(cell), near[0])
    return names


def named(path: Path, header: list[str], row: Row) -> dict[str, str]:
    line, cells = row
    if any(cells[len(header) :]) or any(header[len(cells) :]):
        raise InputError(f"{path}: line {line}: has {len(cells)} fields, and the header {len(header)}")
    return dict(zip(header, cells, strict=False))


def as_text(name: str) -> str:
    """With an apostrophe before it, where a spreadsheet would run it as a formula or we would skip it as a comment."""
    return f"'{name}" if _ACTIVE.match(name) else name


def write_rows(file: TextIO, table: Iterable[Iterable[object]]) -> None:
    """As CSV in which no cell is a formula. A negative number stays a number."""
    csv.writer(file, lineterminator="\n").writerows(
        [as_text(cell) if isinstance(cell, str) and not _NUMBER.fullmatch(cell) else cell for cell in row]
        for row in table
    )


def name_in(cell: str) -> str:
    """Undoes `as_text`."""
    name = " ".join(cell.split()) if "\t" in cell else cell
    return check_name(name[1:] if name.startswith("'") and _ACTIVE.match(name) else name)


def decimal_marks(numbers: Iterable[str], delimiter: str) -> str:
    """Those of the numbers that leave no doubt, or else the one that goes with the delimiter."""
    found = set()
    for cell in numbers:
        if ("." in cell or "," in cell) and not _DOUBTFUL.fullmatch(cell):
            mark = cell[max(cell.rfind("."), cell.rfind(","))]
            found.add(mark if cell.count(mark) == 1 else ".,".replace(mark, ""))
    return "".join(sorted(found | ({"."} if delimiter == "," else set()))) or (
        "," if delimiter == ";" else "."
    )


def number(cell: str, marks: str, least: float, most: float) -> float:
    """Thousands may be grouped, unless the number could also be a fraction."""
    text = cell.replace("\u2212", "-")
    if match := _DOUBTFUL.fullmatch(text):
        if match[1] not in marks or (match[1] == "," and "." in marks):
            whole, part = text.split(match[1])
            mend = f"write {whole}{part}, or {whole}{marks[-1]}{part}"
            raise InputError(f'"{cell}" may have its thousands grouped; {mend}')
    elif match := _GROUPED.fullmatch(text):
        text = f"{match[1].replace(match[2], '')}.{match[3] or 0}"
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not least <= value <= most:
        raise InputError(f'"{cell}" is not a number from {least:g} to {most:g}; write one, with no unit')
    return value
