"""Run a `spaceospf sim` command in which every router calculates positions with errors of its own.

python tools/faults/rounding.py METERS sim SCENARIO [OPTIONS]

Each coordinate is wrong by up to METERS. Like a rounding error, the error depends only on the router and on the exact
value. The routers share no results, and the channel keeps the exact positions.
"""

import random
import runpy
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from inspect import getmembers, isfunction
from typing import Any
from unittest.mock import patch
from weakref import WeakKeyDictionary

import numpy as np

from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.orbit.bulk.propagation import Propagator
from spaceospf.orbit.earth import Array
from spaceospf.orbit.trajectory import Kepler, Sgp4, Site, States

_POSITIONS = [(kind, "positions") for kind in (Kepler, Sgp4, Site, States)] + [(Propagator, "_each")]
_Function = Callable[..., Any]


class Rounding:
    """Gives the positions the errors of the router that is running."""

    def __init__(self, error_m: float) -> None:
        self._error_km = error_m / 1000
        self._running: int | None = None
        self._owners: WeakKeyDictionary[object, int] = WeakKeyDictionary()

    @contextmanager
    def installed(self) -> Iterator["Rounding"]:
        """Apply the errors to all routers that start and run within this context."""
        methods = [
            (kind, name)
            for kind in (Node, BundleProtocolAgent)
            for name, _ in getmembers(kind, isfunction)
            if not name.startswith("_")
        ]
        with ExitStack() as stack:
            for targets, wrap in (
                (_POSITIONS, self._with_errors),
                (methods, self._as_owner),
                ([(Node, "__init__")], self._with_own_cache),
            ):
                for kind, name in targets:
                    stack.enter_context(patch.object(kind, name, wrap(getattr(kind, name))))
            yield self

    def call_as(self, router_id: int | None, function: _Function, *arguments: Any, **keywords: Any) -> Any:
        """Call a function with the errors of one router, or with none."""
        before, self._running = self._running, router_id
        try:
            return function(*arguments, **keywords)
        finally:
            self._running = before

    def _with_errors(self, positions: _Function) -> _Function:
        @wraps(positions)
        def wrapper(*arguments: Any) -> Array:
            exact: Array = self.call_as(None, positions, *arguments)
            if self._running is None:
                return exact
            # The product is a hash of the value's bits, and is uniform over the 64-bit integers.
            multiplier = np.int64(random.Random(self._running).getrandbits(63) | 1)
            return exact + self._error_km * (exact.view(np.int64) * multiplier / 2.0**63)

        return wrapper

    def _as_owner(self, method: _Function) -> _Function:
        @wraps(method)
        def wrapper(owner: object, *arguments: Any, **keywords: Any) -> Any:
            return self.call_as(self._owners.get(owner, self._running), method, owner, *arguments, **keywords)

        return wrapper

    def _with_own_cache(self, initialize: _Function) -> _Function:
        @wraps(initialize)
        def wrapper(node: Node, config: RouterConfig, *arguments: Any, **keywords: Any) -> None:
            self.call_as(config.router_id, initialize, node, config, *arguments, **keywords | {"cache": None})
            self._owners.update(dict.fromkeys(filter(None, (node, node.dtn)), config.router_id))

        return wrapper


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1].startswith("-"):
        print(__doc__)
        sys.exit(0 if "--help" in sys.argv else 2)
    with Rounding(float(sys.argv.pop(1))).installed():
        runpy.run_module("spaceospf", run_name="__main__")
