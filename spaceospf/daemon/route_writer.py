"""Passes the node's route changes to the FIB in slices, so that a large table does not delay timers and packets."""

import asyncio
from collections.abc import Callable, Mapping
from itertools import islice
from typing import TYPE_CHECKING

from spaceospf.model.prefix_filter import PrefixFilter
from spaceospf.node.rib.space import NextHop

if TYPE_CHECKING:
    from spaceospf.daemon.netlink.fib import Fib
    from spaceospf.daemon.netlink.messages import Gateways

SLICE = 400


class RouteWriter:
    def __init__(self, fib: "Fib", gateways: "Callable[[NextHop], Gateways]") -> None:
        self._fib, self._gateways = fib, gateways
        self.filter: PrefixFilter | None = None
        """The prefixes that may be installed, or None for all."""
        self._waiting: dict[str, NextHop | None] = {}
        self._next_slice: asyncio.Handle | None = None

    def write(self, changes: Mapping[str, NextHop | None]) -> None:
        """Write the first slice now, and one more in each turn of the event loop.

        A few changes go ahead of those that are waiting, because a failure or a handover gives them a deadline.
        """
        if len(changes) <= SLICE:
            for prefix in changes if self._waiting else ():
                self._waiting.pop(prefix, None)
            self._apply(changes)
            return
        self._waiting.update(changes)
        # The kernel needs the on-link routes to accept a global address as a next hop.
        if on_link := {prefix: hop for prefix, hop in changes.items() if hop and not hop.address}:
            self._waiting = on_link | self._waiting
        if not self._next_slice:
            self._write_slice()

    def finish(self) -> None:
        """Write all changes that are waiting."""
        waiting, self._waiting = self._waiting, {}
        self._apply(waiting)
        if self._next_slice:
            self._next_slice.cancel()
            self._next_slice = None

    def _write_slice(self) -> None:
        changes = {prefix: self._waiting.pop(prefix) for prefix in list(islice(self._waiting, SLICE))}
        self._next_slice = asyncio.get_running_loop().call_soon(self._write_slice) if self._waiting else None
        self._apply(changes)

    def _apply(self, changes: Mapping[str, NextHop | None]) -> None:
        if self.filter is not None:
            changes = {
                prefix: hop if self.filter.permits(prefix) else None for prefix, hop in changes.items()
            }
        self._fib.apply({prefix: hop and self._gateways(hop) for prefix, hop in changes.items()})
