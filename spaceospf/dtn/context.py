"""What the parts of an agent share, and the orders that they give the shell."""

import random
from dataclasses import dataclass, field
from typing import NamedTuple

from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.reservation.table import ReservationTable
from spaceospf.dtn.sweeps import Sweeps
from spaceospf.dtn.wire.eid import LOCAL_NODE
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timers
from spaceospf.routing.cgr.search import WorkCounter


class ClaAddress(NamedTuple):
    """`device` is the scope of a link-local host."""

    host: str
    port: int
    device: str = ""

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Send(NamedTuple):
    protocol: str
    place: ClaAddress
    data: bytes


class Connect(NamedTuple):
    """What is written before the connection is made waits for it."""

    stream: int
    place: ClaAddress


class Write(NamedTuple):
    stream: int
    data: bytes


class Close(NamedTuple):
    stream: int


IoAction = Send | Connect | Write | Close


@dataclass(slots=True, eq=False)
class Context:
    """`alias` is the node's name in the dtn scheme. `random` must differ from one start to the next."""

    config: DtnConfig
    alias: str | None
    timers: Timers
    log: EventLog
    random: random.Random
    orders: list[IoAction] = field(default_factory=list)
    ledger: ReservationTable = field(default_factory=ReservationTable)
    meter: WorkCounter = field(default_factory=WorkCounter)
    sweeps: Sweeps = field(init=False)
    node: str = field(init=False)

    def __post_init__(self) -> None:
        self.sweeps, self.node = Sweeps(self.timers, self.meter), self.config.node

    @property
    def now(self) -> float:
        return self.timers.now

    @property
    def retry_s(self) -> float:
        return self.config.retry * self.timers.stretch

    def backoff_s(self, failures: int) -> float:
        return self.retry_s * (1 << min(failures, 5))

    def is_ours(self, node: str) -> bool:
        return node in (self.config.node, self.alias, LOCAL_NODE)

    def count(self, name: str, number: int = 1) -> None:
        self.log.counters[name] += number
