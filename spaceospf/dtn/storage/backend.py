"""The interface between the agent and the store that its driver keeps, and a store in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.stored import Data, Part, StoredBytes, join
from spaceospf.dtn.wire.stored import Unreadable as Unreadable
from spaceospf.model.extents import Extent


class Record(NamedTuple):
    """A stored bundle. `sender` is the previous hop, or is empty if this node created the bundle.

    If `payload` is None, `data` is the whole bundle. Otherwise `data` is the bundle with an empty payload, or
    with the digest of an anonymous bundle in its place. In a
    batch, `payload` is bytes or the result of `Spool.finish`. A bundle that `is_unverified` awaits BPSec processing.
    """

    number: int
    received: float
    sender: str
    data: bytes
    payload: Data | None = None
    is_unverified: bool = False

    @property
    def size(self) -> int:
        return len(self.data) + len(self.payload or b"")

    def decode(self) -> Bundle:
        """Return the bundle, without reading a stored payload. Raises `Malformed`."""
        bundle = Bundle.decode(self.data)
        if self.payload is None:
            return bundle
        bundle.primary.check_length(len(self.payload))
        return bundle.with_payload(self.payload, bytes(bundle.payload.data))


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
        return sum([record.size for record in self.puts])


class Written(NamedTuple):
    """The result of writing a batch. A full disk may refuse the `puts` and still accept the `rest`."""

    puts: bool = True
    rest: bool = True
    error: str = ""


class Spool(Protocol):
    """A payload that is being written to the store, before there is a record for it."""

    @property
    def error(self) -> str:
        """Why a write has failed, or an empty string. A record with such a payload is refused."""

    @property
    def is_congested(self) -> bool: ...

    def write(self, data: bytes) -> None:
        """Append `data`, without waiting for the disk."""

    def finish(self) -> StoredBytes:
        """Return all that was written. It can be read at once."""

    def close(self) -> None:
        """Delete the data, unless a committed record has it. A second call has no effect."""


class Store(Protocol):
    """The agent's access to the store. Only the driver writes batches. Reads raise `Unreadable`."""

    def spool(self) -> Spool: ...

    def numbers(self) -> Iterator[tuple[int, list[Extent]]]:
        """Return each record's number, in order, with the parts of its payload that have been forwarded."""

    def read(self, number: int) -> Record: ...

    def was_delivered(self, bundle_id: str) -> bool: ...


class MemorySpool:
    error, is_congested = "", False

    def __init__(self) -> None:
        self._parts: list[Part] = []

    def write(self, data: bytes) -> None:
        self._parts.append(Part(data, 0, len(data)))

    def finish(self) -> StoredBytes:
        return StoredBytes(self._parts)

    def close(self) -> None:
        self._parts = []


class MemoryStore:
    """A store in memory, which the simulator uses as a disk."""

    def __init__(self) -> None:
        self.records: dict[int, Record] = {}
        self._forwarded: dict[int, list[Extent]] = {}
        self._delivered: dict[str, float] = {}
        self._pruned_to = 0

    def numbers(self) -> Iterator[tuple[int, list[Extent]]]:
        return iter([(number, self._forwarded.get(number, [])) for number in sorted(self.records)])

    def spool(self) -> Spool:
        return MemorySpool()

    def read(self, number: int) -> Record:
        record = self.records[number]
        return record if record.payload is None else record._replace(payload=join([record.payload]))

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
