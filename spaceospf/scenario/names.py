"""Validates and looks up the node names of a scenario file, and formats them for messages."""

from collections.abc import Container, Mapping
from typing import TypeVar

from spaceospf.model.errors import InputError, printable, suggest
from spaceospf.model.ids import check_name

T = TypeVar("T")


def check_new(name: str, taken: Container[str]) -> None:
    if name in taken:
        raise InputError(f'there is a router "{name}" already; choose another name')
    check_name(name)


def find(known: Mapping[str, T], name: str | int) -> T:
    if str(name) not in known:
        raise InputError(f'there is no router "{name}"; {suggest(str(name), known)}')
    return known[str(name)]


def find_pair(known: Mapping[str, T], a: str | int, b: str | int) -> tuple[T, T]:
    if str(a) == str(b):
        raise InputError(f'both ends are "{a}"; name two routers')
    return find(known, a), find(known, b)


def format_names(names: list[str]) -> str:
    return ", ".join(map(printable, names[:20])) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
