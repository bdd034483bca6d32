"""The link time and the storage that this node has reserved for transfers with a deadline.

Only this node can grant its own links and storage. Admission control writes the table, and storage and forwarding
read it.
"""

import math
from bisect import bisect_right
from operator import itemgetter
from typing import NamedTuple

from spaceospf.model.schedule import Window, merge
from spaceospf.routing.tcg.cumulative_flow import BufferReservation, peak_usage


class Reservation(NamedTuple):
    """The sending windows to one neighbor, and the storage, that are granted to one transfer."""

    attempt: int
    neighbor: str
    windows: list[Window]
    holds: list[BufferReservation]


class ReservationTable:
    """The reservations, by transfer ID. `reserved_bytes` is the most storage that they will use at any one time."""

    def __init__(self) -> None:
        self.by_transfer: dict[str, Reservation] = {}
        self.reserved_bytes = 0.0
        self._windows: dict[str, tuple[Window, ...]] = {}

    def set(self, transfer: str, reservation: Reservation | None) -> None:
        """Replace the reservation of a transfer, or remove it if `reservation` is None."""
        self.by_transfer.pop(transfer, None)
        if reservation:
            self.by_transfer[transfer] = reservation
        self.reserved_bytes = peak_usage(self.holds())
        self._windows.clear()

    def holds(self) -> list[BufferReservation]:
        return [hold for reservation in self.by_transfer.values() for hold in reservation.holds]

    def windows(self, neighbor: str) -> tuple[Window, ...]:
        if neighbor not in self._windows:
            ours = (b.windows for b in self.by_transfer.values() if b.neighbor == neighbor)
            self._windows[neighbor] = merge(sorted(window for windows in ours for window in windows))
        return self._windows[neighbor]

    def next_window(self, neighbor: str, now: float) -> Window:
        """Return the current or next reserved window to a neighbor. It starts at infinity if there is none."""
        windows = self.windows(neighbor) if self.by_transfer else ()
        index = bisect_right(windows, now, key=itemgetter(1))
        return windows[index] if index < len(windows) else (math.inf, math.inf)
