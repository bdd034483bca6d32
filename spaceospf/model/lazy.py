"""A module that is imported when it is first used."""

from importlib import import_module
from typing import Any


class LazyModule:
    """Stands for a module that only some routers use, so that the others do not spend memory on it.

    An import delays the timers, so a daemon that will use the module imports it at its start. See `daemon.preload`.
    """

    def __init__(self, name: str) -> None:
        self._module_name = name

    def __getattr__(self, name: str) -> Any:
        value = getattr(import_module(self._module_name), name)
        setattr(self, name, value)
        return value
