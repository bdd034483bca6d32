"""CSV as spreadsheets save it: any common delimiter, with a title, comments or blank lines about it."""

import csv
from collections.abc import Iterator
from pathlib import Path

from spaceospf.model.errors import InputError


def delimiter_of(line: str) -> str:
    return max(";\t|,", key=line.count)


def rows(path: Path, lines: list[str], top: int) -> Iterator[tuple[str, list[str]]]:
    """The rows from `lines[top]` on, each with its place. That line decides the delimiter."""
    reader = csv.reader(lines[top:], delimiter=delimiter_of(lines[top]), skipinitialspace=True)
    try:
        for row in reader:
            if any(cell.strip() for cell in row) and not row[0].startswith("#"):
                yield f"line {top + reader.line_num}", row
    except csv.Error as error:
        raise InputError(f"{path}: line {top + reader.line_num}: is not valid CSV: {error}") from None


def named(path: Path, place: str, header: list[str], row: list[str]) -> dict[str, str]:
    if any(row[len(header) :]) or len(row) < len([name for name in header if name]):
        raise InputError(f"{path}: {place}: has {len(row)} fields, and the header {len(header)}")
    return dict(zip(header, row, strict=False))
