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
_POSITION = re.compile(r"\d{1,9}(?:\.0*)?|\d\.\d+e\+0\d", re.ASCII)


def read_crosslinks(path: Path, names: Sequence[str]) -> list[tuple[str, str]]:
    """Return the pairs of names that a file links, each once. `names` lists the satellites by position, from 0.

    A satellite that has no name is named by its catalog number, so a number can be either a name or a position.
    The numbers of a file are positions unless every one of them is a name.
    """
    known, rows = set(names), list[tuple[int, tuple[str, str]]]()
    text = read_text(path)
    check_count(path, text.count("\n"), MAX_LINKS, "lines")
    content = ((number, line) for number, line in lines(text) if not line.startswith(("#", "//")))
    for index, (number, line) in enumerate(content):
        with error_context(f"{path}: line {number}"):
            if (ends := _ends(line, known, may_be_header=index == 0)) is not None:
                rows.append((number, ends))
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


def _satellite(end: str, names: Sequence[str], known: set[str], is_position: bool) -> str:
    if not is_position:
        if end not in known:
            raise InputError(f'the constellation has no satellite "{end}"; {suggest(end, names)}')
        return end
    if (position := int(float(end))) >= len(names):
        raise InputError(
            f"there is no satellite at position {position}; they count from 0 to {len(names) - 1}"
        )
    return names[position]


def _ends(line: str, known: set[str], may_be_header: bool) -> tuple[str, str] | None:
    """Split a line into its two satellites. The result is None for a header or an empty row."""
    if len(line) > _MAX_LINE_LENGTH:
        raise InputError("is too long; write two satellites on each line")
    if not line.strip(',;|\t-:" '):
        return None
    splits = list(dict.fromkeys(_splits(line)))
    scores = [sum(end in known or bool(_POSITION.fullmatch(end)) for end in ends) for ends in splits]
    if scores.count(2) > 1:
        raise InputError("can be split into two satellites in several ways; put a comma between them")
    if any(scores):
        return splits[scores.index(max(scores))]
    if may_be_header and any(all(_HEADING.fullmatch(csv_table.key(end)) for end in ends) for ends in splits):
        return None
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
