"""The state of one simulated node."""

import math
from dataclasses import dataclass, field

from spaceospf.node.node import Node
from spaceospf.ospf.hello_repeat import KnownHellos, Repeat
from spaceospf.scenario.channel_model import LinkDirection
from spaceospf.scenario.model import RouterSpec
from spaceospf.sim.disk import Disk
from spaceospf.sim.fib import Fib

Hop = tuple[LinkDirection, "SimNode"]
"""An outgoing link, and the node at its far end."""


@dataclass(slots=True, eq=False, repr=False)
class SimNode:
    """A router, rover or sensor, with the clock, disk, links and FIB that a real host would provide."""

    spec: RouterSpec
    link_local: str
    table: Fib[Hop]
    node: Node | None = None
    """None while the node is down."""
    wake_at: float = math.inf
    """When the node's next timer is due, by its own clock."""
    timer_generation: int = 0
    """Counts the timer events that were scheduled. Only the latest one is valid."""
    offset_s: float = 0.0
    """How far the node's clock is ahead of the simulator's."""
    disk: Disk = field(default_factory=Disk)
    """The bundle store, which survives a crash."""
    quota: int | None = None
    """Replaces the scenario's `dtn.quota` when the node next starts."""
    needs_tuples: bool = False
    """Whether the node will have `routing.derive = false` when it next starts, whatever the scenario says."""
    link_directions: dict[str, Hop] = field(default_factory=dict)
    """All outgoing links, by the link-local address of the far end."""
    multicast_hops: list[Hop] = field(default_factory=list)
    active_hops: list[Hop] = field(default_factory=list)
    """The `multicast_hops`, without those that stay down until at least `active_hops_until`."""
    active_hops_until: float = -math.inf
    known_hellos: KnownHellos = field(default_factory=dict)
    """The Hellos that can wait in `repeats`. See `HelloRepeater.known`."""
    repeats: list[Repeat] = field(default_factory=list)
    """The Hellos that the node has not been given yet: arrival time, event serial number, sender and packet."""

    def __repr__(self) -> str:
        """The fields are left out, because the links lead to every other node."""
        return f"SimNode({self.spec.name!r})"
