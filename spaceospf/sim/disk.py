"""A simulated disk, which can be full or read-only."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from spaceospf.dtn.storage.backend import Batch, MemoryStore, Written

DiskFault = Literal["full", "read-only"]


class Disk(MemoryStore):
    """A bundle store that fails as the daemon's does.

    While its `fault` is "full", it refuses new bundles and accepts all other changes. While it is "read-only", it
    refuses every change. `on_write` is called with the changes that it has accepted.
    """

    def __init__(self) -> None:
        super().__init__()
        self.fault: DiskFault | None = None
        self.on_write: Callable[[Batch], None] | None = None
        self.writes_refused = 0

    def write(self, batch: Batch) -> Written:
        result = Written()
        if self.fault == "read-only" or (self.fault and batch.puts):
            self.writes_refused += 1
            result = Written(puts=False, rest=self.fault == "full", error=f"the disk is {self.fault}")
            batch = replace(batch, puts=[])
        if result.rest:
            super().write(batch)
            if self.on_write:
                self.on_write(batch)
        return result
