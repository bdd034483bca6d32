"""Parsing and formatting of sizes in bytes."""

import re
from typing import Self

from spaceospf.model.errors import InputError

_SIZE = re.compile(r"(\d{1,19}(?:\.\d*)?(?:e\+?\d{1,2})?)\s*(?:([kmgt])(i?))?b?", re.ASCII)


class Size(int):
    """A number of bytes. It may be written with a decimal unit ("64kB") or a binary unit ("1GiB")."""

    @classmethod
    def parse(cls, value: object) -> Self:
        match = _SIZE.fullmatch(str(value).strip().lower())
        size = (
            float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ") if match else -1
        )
        if not 0 <= size <= 1e18:
            raise InputError(f'"{value}" is not a size; write bytes as 1500, "64kB", "10MB" or "1GiB"')
        return cls(round(size))


def format_size(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:.1f}".removesuffix(".0") + f" {unit}"
    return f"{size:.0f} B"
