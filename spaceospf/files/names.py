"""Turns a name from the network into one that stays inside the receiving folder."""

import os
import re

STATE_FOLDER = ".spaceospf-files"

_MAX_PART_BYTES = 255
# The backslash, control characters, line separators, and the marks that reverse the direction of text.
_UNSAFE = re.compile("[\\\\\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def safe_parts(name: str) -> list[str]:
    """Return the parts of a relative path that is as close to `name` as is safe. There is at least one."""
    parts = [_safe_part(part) for part in _UNSAFE.sub("_", name).split("/") if part not in ("", ".")]
    return parts or ["unnamed"]


def _safe_part(part: str) -> str:
    if part == "..":
        return "__"
    # Some file systems ignore the case of a name, and the dots and spaces at its end.
    return f"_{part[1:]}" if part.casefold().rstrip(". ") == STATE_FOLDER else part


def numbered(part: str, number: int) -> str:
    """Return "image~2.raw" for "image.raw" and 2, or the name itself for 0. A name is cut if it gets too long."""
    if not number and len(part.encode()) <= _MAX_PART_BYTES:
        return part
    stem, extension = os.path.splitext(part)
    if len(extension) > 16:
        stem, extension = part, ""
    ending = (f"~{number}" if number > 0 else "") + extension
    return stem.encode()[: _MAX_PART_BYTES - len(ending.encode())].decode(errors="ignore") + ending
