"""Parses `KEY=A,B` arguments and applies their values to a scenario file."""

import re
import tomllib
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

from spaceospf.model.errors import InputError, suggest

_STEP = r"([\w-]+)(?:\[([^]]+)\])?"
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Setting:
    """One value for one scenario key. `text` is the value as the user wrote it."""

    key: str
    value: object
    text: str

    @classmethod
    def all_of(cls, argument: str) -> list[Self]:
        """Parse `KEY=A,B` into one setting for each value. A value that is not valid TOML is taken as a string."""
        match = re.fullmatch(rf"\s*({_STEP}(?:\.{_STEP})*)\s*=(?P<values>.*)", argument, re.DOTALL)
        texts = [text.strip() for text in _split(match["values"])] if match else []
        if not match or not all(texts):
            raise InputError(f'"{argument}" is not a key and its values; write it as channel.loss=0,0.1')
        return [cls(match[1], _value(text), text) for text in texts]

    def __str__(self) -> str:
        return f"{self.key}={self.text}"

    def apply(self, document: dict[str, Any]) -> None:
        _assign(document, re.findall(_STEP, self.key), self.value)


def _split(values: str) -> Iterator[str]:
    """Split at the commas that are outside brackets and quotes."""
    depth = start = 0
    for token in _TOKEN.finditer(values):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "," and not depth:
            yield values[start : token.start()]
            start = token.end()
    yield values[start:]


def _value(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def _assign(table: object, steps: list[tuple[str, str]], value: object) -> None:
    (key, choice), *rest = steps
    if not isinstance(table, dict):
        raise InputError(f"what comes before `{key}` is not a table; end the key there")
    if not choice and not rest:
        table[key] = deepcopy(value)
    elif not choice and not isinstance(table.get(key), list):
        _assign(table.setdefault(key, {}), rest, value)
    elif not isinstance(items := table.get(key), list) or not items:
        lists = (name for name, each in table.items() if isinstance(each, list) and each)
        raise InputError(f"the scenario has no list `{key}`; {suggest(key, lists)}")
    else:
        for index in [_index(items, key, choice)] if choice else range(len(items)):
            if rest:
                _assign(items[index], rest, value)
            else:
                items[index] = deepcopy(value)


def _index(items: list[object], key: str, choice: str) -> int:
    if re.fullmatch("[0-9]{1,9}", choice) and int(choice) < len(items):
        return int(choice)
    names = {
        str(item["name"]): i for i, item in enumerate(items) if isinstance(item, dict) and "name" in item
    }
    if choice not in names:
        raise InputError(
            f'there is no {key} "{choice}"; {suggest(choice, names or map(str, range(len(items))))}'
        )
    return names[choice]
