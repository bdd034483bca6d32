"""What this node has granted of its links' time and its store. No one else can grant those."""

import math
from bisect import bisect_right
from operator import itemgetter
from typing import NamedTuple

from spaceospf.model.schedule import Window, merge
from spaceospf.routing.tcg.cumulative_flow import BufferReservation, peak

SLACK_S = 0.25
"""What a timetable allows each node: for a commit to disk, a late timer, and clocks that differ."""


class Reservation(NamedTuple):
    attempt: int
    neighbor: str
    windows: list[Window]
    holds: list[BufferReservation]


class ReservationTable:
    """`kept` is the most that the `bookings`, by transfer, will hold of the store at once."""

    def __init__(self) -> None:
        self.bookings: dict[str, Reservation] = {}
        self.kept = 0.0
        self._windows: dict[str, tuple[Window, ...]] = {}

    def set(self, transfer: str, booking: Reservation | None) -> None:
        self.bookings.pop(transfer, None)
        if booking:
            self.bookings[transfer] = booking
        self.kept = peak(self.holds())
        self._windows.clear()

    def holds(self) -> list[BufferReservation]:
        return [hold for booking in self.bookings.values() for hold in booking.holds]

    def windows(self, neighbor: str) -> tuple[Window, ...]:
        if neighbor not in self._windows:
            ours = (b.windows for b in self.bookings.values() if b.neighbor == neighbor)
            self._windows[neighbor] = merge(sorted(window for windows in ours for window in windows))
        return self._windows[neighbor]

    def next_window(self, neighbor: str, now: float) -> Window:
        windows = self.windows(neighbor) if self.bookings else ()
        index = bisect_right(windows, now, key=itemgetter(1))
        return windows[index] if index < len(windows) else (math.inf, math.inf)
