"""The interface between the agent and the store that its driver keeps, and a store in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from spaceospf.model.extents import Extent


class Record(NamedTuple):
    """A bundle as it was received. `sender` is the previous hop, or is empty if this node created the bundle."""

    number: int
    received: float
    sender: str
    data: bytes


@dataclass(slots=True)
class Batch:
    """Changes that must be written to the disk in one transaction.

    `forwarded` holds the parts of each record's payload that have been forwarded. `delivered` holds the IDs of
    bundles that an application has confirmed, each with the time when it may be forgotten. `freed` is the total
    size of the records in `deletes`.
    """

    now: float = 0.0
    puts: list[Record] = field(default_factory=list)
    deletes: list[int] = field(default_factory=list)
    forwarded: dict[int, list[Extent]] = field(default_factory=dict)
    delivered: dict[str, float] = field(default_factory=dict)
    freed: int = 0

    def __bool__(self) -> bool:
        return bool(self.puts or self.deletes or self.forwarded or self.delivered)

    @property
    def size(self) -> int:
        return sum(len(record.data) for record in self.puts)


class Written(NamedTuple):
    """The result of writing a batch. A full disk may refuse the `puts` and still accept the `rest`."""

    puts: bool = True
    rest: bool = True
    error: str = ""


class Unreadable(Exception):
    """The store cannot be read. The message gives the reason."""


class Store(Protocol):
    """The agent's read access to the store. Only the driver writes. `read` and `was_delivered` raise `Unreadable`."""

    def numbers(self) -> Iterator[tuple[int, list[Extent]]]:
        """Return each record's number, in order, with the parts of its payload that have been forwarded."""

    def read(self, number: int) -> Record: ...

    def was_delivered(self, bundle_id: str) -> bool: ...


class MemoryStore:
    """A store in memory, which the simulator uses as a disk."""

    def __init__(self) -> None:
        self.records: dict[int, Record] = {}
        self._forwarded: dict[int, list[Extent]] = {}
        self._delivered: dict[str, float] = {}
        self._pruned_to = 0

    def numbers(self) -> Iterator[tuple[int, list[Extent]]]:
        return iter([(number, self._forwarded.get(number, [])) for number in sorted(self.records)])

    def read(self, number: int) -> Record:
        return self.records[number]

    def was_delivered(self, bundle_id: str) -> bool:
        return bundle_id in self._delivered

    def write(self, batch: Batch) -> Written:
        self.records.update((record.number, record) for record in batch.puts)
        self._forwarded.update(batch.forwarded)
        self._delivered.update(batch.delivered)
        for number in batch.deletes:
            del self.records[number]
            self._forwarded.pop(number, None)
        if len(self._delivered) > 2 * self._pruned_to:
            self._delivered = {key: until for key, until in self._delivered.items() if until > batch.now}
            self._pruned_to = len(self._delivered)
        return Written()
