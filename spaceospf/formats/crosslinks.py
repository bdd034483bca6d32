"""Files of crosslinks: two satellites on each line, by name or by position, as in Hypatia's `isls.txt`."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from spaceospf.formats import csv_table
from spaceospf.formats.limits import MAX_LINKS, check_count
from spaceospf.formats.text import lines, read_text
from spaceospf.model.errors import InputError, error_context, suggest

_MAX_LINE_LENGTH = 1000
_HEADING = re.compile(
    r"(?:from|to|source|destination|src|dst|target|(?:sat(?:ellite)?|node|end)?(?:id)?[ab]?)\d?"
)
# A spreadsheet or numpy may write a whole number as a float.
_POSITION = re.compile(r"\d{1,9}(?:\.0*)?|\d(?:\.\d+)?[eE]\+0\d", re.ASCII)
# These are comments, empty rows and Excel's `sep=` line. A spreadsheet's error, such as #N/A, is not a comment.
_SKIPPED = re.compile(r'#(?!N/A|[A-Z/0]+[!?])|//|[-,;|:"\s]+$|sep=.?$')

_Row = tuple[int, tuple[str, str]]
"""The number of a line, and the two ends as they are written there."""


def read_crosslinks(path: Path, names: Sequence[str]) -> list[tuple[str, str]]:
    """Return the pairs of names that a file links, each once. `names` lists the satellites by position, from 0.

    A satellite that has no name is named by its catalog number, so a number can be either a name or a position.
    The numbers of a file are positions unless every one of them is a name.
    """
    known, text = set(names), read_text(path)
    check_count(path, text.count("\n"), MAX_LINKS, "lines")
    header = csv_table.find_line(text, lambda cells: len(_end_columns(cells, known)) == 2)
    rows = list(_table_rows(path, text, header, known) if header else _plain_rows(path, text, known))
    if not rows:
        raise InputError(f'{path}: has no links; write two satellites on each line, or `crosslinks = "none"`')

    numbers = {end for _, ends in rows for end in ends if _POSITION.fullmatch(end)}
    # Where both readings are possible, as with satellites that are named 1, 2, 3 and so on, they may differ.
    are_positions = all(float(each) < len(names) for each in numbers)
    are_names = numbers <= known or (not are_positions and bool(numbers & known) and "0" not in numbers)
    if are_names and are_positions and any(names[int(float(each))] != each for each in numbers):
        raise InputError(
            f"{path}: its numbers could be the satellites' names or their positions from 0; "
            "give the satellites names that are not numbers"
        )
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for number, ends in rows:
        with error_context(f"{path}: line {number}"):
            a, b = (_satellite(end, names, known, end in numbers and not are_names) for end in ends)
            if a == b:
                raise InputError(f'both ends are "{a}"; name two satellites')
        pairs.setdefault(frozenset((a, b)), (a, b))
    return list(pairs.values())


def _end_columns(cells: Sequence[str], known: set[str]) -> list[int]:
    """Return the indexes of the cells that are the heading of one end of a link."""
    keys = ("" if cell.strip(' "') in known else csv_table.key(cell) for cell in cells)
    return [index for index, key in enumerate(keys) if key[:1].isalpha() and _HEADING.fullmatch(key)]


def _table_rows(path: Path, text: str, header: tuple[int, str], known: set[str]) -> Iterator[_Row]:
    (_, headings), *rows = csv_table.rows(path, text, *header, MAX_LINKS, "links")
    if len(columns := _end_columns(headings, known)) != 2:
        raise InputError(f'{path}: line {header[0]}: is not a header of two ends; write "from,to"')
    for number, cells in rows:
        a, b = (csv_table.unescape_name(cells[column]) if column < len(cells) else "" for column in columns)
        if not (a and b):
            raise InputError(
                f"{path}: line {number}: lacks a satellite; write two names, or two positions from 0"
            )
        yield number, (a, b)


def _plain_rows(path: Path, text: str, known: set[str]) -> Iterator[_Row]:
    content = ((number, line) for number, line in lines(text) if not _SKIPPED.match(line))
    for index, (number, line) in enumerate(content):
        with error_context(f"{path}: line {number}"):
            ends = _ends(line, known)
        if index or len(_end_columns(ends, known)) != 2:
            yield number, ends


def _satellite(end: str, names: Sequence[str], known: set[str], is_position: bool) -> str:
    if not is_position:
        if end not in known:
            raise InputError(f'the constellation has no satellite "{end}"; {suggest(end, names)}')
        return end
    if not float(end).is_integer() or (position := int(float(end))) >= len(names):
        raise InputError(f"there is no satellite at position {end}; they count from 0 to {len(names) - 1}")
    return names[position]


def _ends(line: str, known: set[str]) -> tuple[str, str]:
    """Split a line into its two satellites."""
    if len(line) > _MAX_LINE_LENGTH:
        raise InputError("is too long; write two satellites on each line")
    splits = list(dict.fromkeys(_splits(line)))
    scores = [sum(end in known or bool(_POSITION.fullmatch(end)) for end in ends) for ends in splits]
    if scores.count(2) > 1:
        raise InputError("can be split into two satellites in several ways; put a comma between them")
    if any(scores):
        return splits[scores.index(max(scores))]
    if len(splits) == 1:
        return splits[0]
    raise InputError(f'"{line}" is not two satellites; write two names, or two positions from 0')


def _splits(line: str) -> Iterator[tuple[str, str]]:
    """Yield each way of reading a line as two fields. Names may contain spaces, so there can be several."""
    for text in dict.fromkeys((line, re.sub(r"\s+#.*", "", line))):
        for delimiter in (each for each in ",;\t| " if each in text):
            cells = [
                cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            ]
            cells = [csv_table.unescape_name(cell) for cell in cells if cell]
            if len(cells) == 2:
                yield cells[0], cells[1]
            elif delimiter == " " and not all(map(_POSITION.fullmatch, cells)):
                yield from ((" ".join(cells[:cut]), " ".join(cells[cut:])) for cut in range(1, len(cells)))
