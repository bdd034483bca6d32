"""The events that procedures report to `OspfInstance.run`, which dispatches them.

A procedure that has events is a generator. Each event is handled completely before the procedure continues, so
the line after a `yield` sees its effects. Such a procedure does nothing unless it is called with `yield from` or
passed to `OspfInstance.run`.
"""

from collections.abc import Iterable
from typing import NamedTuple

from spaceospf.ospf.fsm import InterfaceEvent, NeighborEvent
from spaceospf.ospf.state.interfaces import Interface, Neighbor
from spaceospf.ospf.state.lsdb import Lsdb, LsdbEntry


class NeighborFsmEvent(NamedTuple):
    """An input to a neighbor's state machine. `reason` is for the log."""

    neighbor: Neighbor
    event: NeighborEvent
    reason: str


class InterfaceFsmEvent(NamedTuple):
    interface: Interface
    event: InterfaceEvent


class LsaReceived(NamedTuple):
    """A newer instance of an LSA has arrived from a neighbor, and has been installed and flooded."""

    neighbor: Neighbor
    database: Lsdb
    entry: LsdbEntry


class LsdbChanged(NamedTuple):
    """The routes that are calculated from this LSDB may have changed."""

    database: Lsdb


class LinkChanged(NamedTuple):
    """The scheduled link to this neighbor has a new prediction, or the neighbor has a new state."""

    neighbor: Neighbor


class LinkFailed(NamedTuple):
    """The scheduled link to this neighbor has failed unexpectedly, or is suspected to have failed."""

    neighbor: Neighbor


RoutingEvent = LsdbChanged | LinkChanged | LinkFailed
"""The events that the instance passes on to its owner, which calculates the routes."""

Event = NeighborFsmEvent | InterfaceFsmEvent | LsaReceived | RoutingEvent
Events = Iterable[Event]
