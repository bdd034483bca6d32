"""Follows each bundle of the flows from disk to disk, independently of what the routers report."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from spaceospf.dtn.storage.backend import Batch, Record
from spaceospf.dtn.wire.bundle import from_dtn_time
from spaceospf.model.extents import Extent, Extents
from spaceospf.scenario.traffic import BundleStream
from spaceospf.sim.sim_node import SimNode
from spaceospf.sim.simulation import Simulation


class Erasure(NamedTuple):
    """The deletion that left part of a bundle on no disk. `is_expiry` is true if its lifetime may have ended."""

    time: float
    router: str
    is_expiry: bool


@dataclass(slots=True, eq=False)
class TrackedBundle:
    """A bundle that its source has stored.

    `copies` holds the part of its payload in each record on each disk. `visits` holds each router that has stored
    a part, with that part's offset. `has_returned` is true once a router has stored the same part twice.
    """

    stream: BundleStream
    number: int
    accepted: float
    expires: float
    copies: dict[tuple[SimNode, int], Extent] = field(default_factory=dict)
    visits: set[tuple[SimNode, int]] = field(default_factory=set)
    has_returned: bool = False
    erasure: Erasure | None = None

    @property
    def has_arrived(self) -> bool:
        return not math.isnan(self.stream.probes.delays[self.number])

    @property
    def is_whole(self) -> bool:
        return Extents(self.copies.values()).covers(0, self.stream.flow.size)

    @property
    def holders(self) -> set[SimNode]:
        return {router for router, _ in self.copies}


class BundleTracker:
    """Watches every write to the routers' disks. Flows with a deadline are not tracked.

    `bundles` holds each bundle by its flow's index and its number. `used_bytes` is what each disk holds.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._events, self._routers = simulation.events, list(simulation.routers.values())
        self._streams = {s.endpoint: s for s in simulation.streams if "deadline" not in s.flow.options}
        self.bundles: dict[tuple[int, int], TrackedBundle] = {}
        self.used_bytes: Counter[SimNode] = Counter()
        self._peak_bytes: Counter[SimNode] = Counter()
        self._by_id: dict[object, TrackedBundle] = {}
        self._waiting: list[TrackedBundle] = []
        self._records: dict[tuple[SimNode, int], tuple[int, TrackedBundle | None]] = {}
        self._readings: list[tuple[float, float]] = []
        for router in self._routers:
            router.disk.on_write = partial(self._written, router)

    def waiting(self) -> list[TrackedBundle]:
        """Return the bundles that have neither arrived nor expired."""
        self._waiting = [
            each
            for each in self._waiting
            if not (each.has_arrived or (each.erasure and each.erasure.is_expiry))
        ]
        return self._waiting

    def take_peak_bytes(self) -> Counter[SimNode]:
        """Return the most that each disk has held since the last call."""
        peaks, self._peak_bytes = self._peak_bytes, self.used_bytes.copy()
        return peaks

    def clock_will_step(self, router: SimNode) -> None:
        self._readings.append((self._events.now, self._events.now + router.offset_s))

    def _may_have_expired(self, bundle: TrackedBundle) -> bool:
        """Whether any router's clock has shown the end of the bundle's lifetime since the bundle was accepted."""
        readings = [reading for time, reading in self._readings if time >= bundle.accepted]
        readings += (self._events.now + router.offset_s for router in self._routers)
        return max(readings) >= bundle.expires - 0.001

    def _written(self, router: SimNode, batch: Batch) -> None:
        for record in batch.puts:
            self._records[router, record.number] = (record.size, self._add_copy(router, record))
            self.used_bytes[router] += record.size
        self._peak_bytes[router] = max(self._peak_bytes[router], self.used_bytes[router])
        for number in batch.deletes:
            size, bundle = self._records.pop((router, number))
            self.used_bytes[router] -= size
            if bundle:
                del bundle.copies[router, number]
                if not (bundle.erasure or bundle.has_arrived or bundle.is_whole):
                    bundle.erasure = Erasure(
                        self._events.now, router.spec.name, self._may_have_expired(bundle)
                    )

    def _add_copy(self, router: SimNode, record: Record) -> TrackedBundle | None:
        decoded = record.decode()
        primary, payload = decoded.primary, bytes(decoded.payload.data)
        if (stream := self._streams.get(str(primary.destination))) is None:
            return None
        key = stream.index, primary.created_ms, primary.sequence
        if (bundle := self._by_id.get(key)) is None:
            expires = from_dtn_time(primary.created_ms) + primary.lifetime_ms / 1000
            bundle = TrackedBundle(stream, stream.number_of(payload), self._events.now, expires)
            self._by_id[key] = self.bundles[stream.index, bundle.number] = bundle
            self._waiting.append(bundle)
        bundle.copies[router, record.number] = (primary.offset, primary.offset + len(payload))
        bundle.has_returned |= (router, primary.offset) in bundle.visits
        bundle.visits.add((router, primary.offset))
        # Without acknowledgments, a sender deletes a bundle before the receiver has stored it.
        if bundle.erasure and not bundle.erasure.is_expiry and bundle.is_whole:
            bundle.erasure = None
        return bundle
