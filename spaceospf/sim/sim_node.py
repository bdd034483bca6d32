"""A router and its surroundings."""

import math
from dataclasses import dataclass, field

from spaceospf.dtn.storage.backend import MemoryStore
from spaceospf.node.node import Node
from spaceospf.scenario.channel_model import LinkDirection
from spaceospf.scenario.model import RouterSpec


@dataclass(slots=True, eq=False)
class SimNode:
    """`node` is None while it is dead; `table` is its stand-in for a kernel.

    `disk` outlasts its deaths. Its clock is ahead by `offset_s`, and `wake_at` is by that clock.
    Of the `alarms` that have been set, only the last counts. `in_view` is `in_earshot` without what is down
    for some time yet.
    """

    member: RouterSpec
    link_local: str
    node: Node | None = None
    wake_at: float = math.inf
    alarms: int = 0
    offset_s: float = 0.0
    disk: MemoryStore = field(default_factory=MemoryStore)
    lanes: dict[str, tuple[LinkDirection, "SimNode"]] = field(default_factory=dict)
    in_earshot: list[tuple[LinkDirection, "SimNode"]] = field(default_factory=list)
    in_view: list[tuple[LinkDirection, "SimNode"]] = field(default_factory=list)
    in_view_until: float = -math.inf
    table: dict[str, tuple[LinkDirection, "SimNode"]] = field(default_factory=dict)
