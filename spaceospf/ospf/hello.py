"""Sending Hellos, and noticing silence (RFC 2328 9.5; Space OSPF II.D)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from spaceospf.model.time import format_duration
from spaceospf.model.timers import Timer
from spaceospf.ospf.fsm import AWAKE, NeighborEvent, NeighborState
from spaceospf.ospf.wire.lsa_space import LlsBlock
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS, OPTION_L, Hello

if TYPE_CHECKING:
    from spaceospf.ospf.interface import Interface
    from spaceospf.ospf.neighbor import Neighbor

# In hello intervals: when a space neighbor's Hello is overdue, and how often it is then polled.
_OVERDUE, _POLL = 1.25, 0.25
_SUSPECT = 2.5  # By then five polls have gone unanswered, and routes take their backups.
_EARLY = 0.01
_MIN_GAP_S = 0.002
_HELLOS_A_LIGHT_TIME = 4
_LARGEST_COORDINATES = 400
_STAMP_S = 300.0


class Greeter:
    """Greets an interface's neighbors by multicast, or else the `sole` one of a directed link."""

    def __init__(self, interface: Interface, sole: Neighbor | None = None) -> None:
        self._interface, self._router, self._sole = interface, interface.router, sole
        self._configured_s = interface.config.hello_s
        self._awake: dict[int, Neighbor] = {}
        self._sleeping: dict[int, Neighbor] = {}
        self._polled: set[int] = set()
        self._doubted: dict[int, float] = {}
        self._contents: object = None
        self._encoded: bytes | None = None
        self._stamped = self._same_until = -math.inf
        self._last_sent = -math.inf
        self._send_timer = Timer(self._router.timers, self.send)
        self._silence_timer = Timer(self._router.timers, self._check_silence)

    @property
    def hello_s(self) -> float:
        """On a directed link, news of a failure takes a light time anyway."""
        configured_s = self._configured_s * self._router.timers.stretch
        link = self._sole.link if self._sole else None
        return max(configured_s, link.delay_s / _HELLOS_A_LIGHT_TIME) if link else configured_s

    @property
    def dead_s(self) -> float:
        return self.hello_s * self._interface.config.dead_s / self._interface.config.hello_s

    @property
    def _idle_s(self) -> float:
        """The time between adaptive Hellos while nothing happens, or 0 if they are fixed."""
        idle_s = self._interface.config.idle_interval
        return max(idle_s * self._router.timers.stretch, self.hello_s) if idle_s else 0.0

    def doubt(self, neighbor: Neighbor) -> None:
        """It has missed an acknowledgement. Adaptive Hellos do not wait to find out why."""
        if self._idle_s and self._doubted.get(neighbor.id, -math.inf) <= neighbor.last_heard:
            self._doubted[neighbor.id] = self._router.timers.now
            self.poll(neighbor)

    def send_soon(self) -> None:
        self.refresh()
        now = self._router.timers.now
        self._send_timer.start_by(min(max(now, self._last_sent + _MIN_GAP_S), now + _MIN_GAP_S))

    def poll(self, neighbor: Neighbor) -> None:
        """Ask a space neighbor for a Hello at once."""
        self._polled.add(neighbor.id)
        self.send_soon()

    def neighbor_changed(self, neighbor: Neighbor) -> None:
        self._doubted.pop(neighbor.id, None)
        self.refresh()
        if self._idle_s:
            self.send_soon()
        if neighbor.state not in AWAKE:
            self._awake.pop(neighbor.id, None)
        self._sleeping.pop(neighbor.id, None)
        if neighbor.state is not NeighborState.DOWN:
            (self._sleeping if neighbor.state is NeighborState.SLEEPING else self._awake)[neighbor.id] = (
                neighbor
            )

    def send(self) -> None:
        interface, sole, now = self._interface, self._sole, self._router.timers.now
        if self._last_sent < now < self._same_until and self._encoded:
            interface.send_encoded(self._encoded, ALL_SPF_ROUTERS)
            self._sent()
            return
        if interface.address is None or (sole and sole.link and not (sole.link.is_expected or self._awake)):
            return  # The interface coming up, or the link's next rise, starts us again.
        if sole:
            data = self._encode(sole.address or ALL_SPF_ROUTERS)
            interface.send_encoded(data, sole.address or ALL_SPF_ROUTERS)
            sole.pacer.charge(len(data))
        elif interface.multicasts:
            interface.send_encoded(self._encode(ALL_SPF_ROUTERS), ALL_SPF_ROUTERS)
            # BIRD hears no multicast on a point-to-multipoint network.
            for entry in (
                interface.config.neighbor
                if interface.config.is_multipoint and not interface.config.is_space
                else ()
            ):
                if entry.link_local:
                    interface.send_encoded(self._encode(entry.link_local), entry.link_local)
        self._same_until = (
            -math.inf if sole or self._polled or not interface.config.is_space else self._next_change()
        )
        self._polled.clear()
        self._sent()

    def refresh(self) -> None:
        """Something that a Hello says may have changed."""
        self._same_until = -math.inf

    def _next_change(self) -> float:
        """Up to when a space Hello stays the same, if nothing happens. Nearly all do, and need no second look."""
        timers, interface = self._router.timers, self._interface
        if not interface.multicasts:
            return -math.inf
        edges = [edge for n in self._sleeping.values() if n.link for edge in n.link.near_view_edges]
        edges += (self._stamped + _STAMP_S * timers.stretch, interface.config.membership[1])
        return min((edge for edge in edges if edge > timers.now), default=-math.inf)

    def _sent(self) -> None:
        self._last_sent = self._router.timers.now
        hello_s, idle_s = self.hello_s, self._idle_s
        is_calm = idle_s and all(neighbor.state is NeighborState.FULL for neighbor in self._awake.values())
        wait_s = idle_s if is_calm else hello_s
        if not (idle_s or self._sole):
            # On a beat of our own. Two ends that kept in step would both be slow to notice a failure.
            wait_s *= 1 + _EARLY - (self._last_sent / hello_s - self._router.spread + _EARLY) % 1
        self._send_timer.start(self._last_sent + wait_s)
        heard = min([neighbor.last_heard for neighbor in self._awake.values()], default=math.inf)
        if idle_s or self._last_sent - heard >= hello_s or self.dead_s <= 2 * hello_s:
            self._check_silence()

    def _encode(self, destination: str) -> bytes:
        interface, router, config = self._interface, self._router, self._interface.config
        # A sleeper is listed near a rise or a set, so that clocks a little apart do not cause 1-Way.
        sleeping = tuple([n.id for n in self._sleeping.values() if n.link and n.link.is_near_view])
        listed, polled = (*self._awake, *sleeping), tuple(self._polled)
        now, vote, options = (
            router.timers.now,
            interface.election.vote,
            interface.options | OPTION_L * config.is_space,
        )
        contents = (
            listed,
            len(sleeping),
            polled,
            interface.address,
            router.coordinates,
            router.epoch,
            vote,
            options,
            destination,
        )
        # Only a few tell the time, so that the rest can be recognised as repeats.
        is_stamped = config.is_space and (
            contents != self._contents or not 0 <= now - self._stamped < _STAMP_S * router.timers.stretch
        )
        if is_stamped or contents != self._contents or self._encoded is None:
            fits = router.coordinates and len(router.coordinates.encoded) <= _LARGEST_COORDINATES
            epoch = router.epoch if self._sole else None
            signals = LlsBlock(
                router.coordinates if fits else None,
                router.do_not_advertise,
                polled,
                sleeping,
                epoch,
                now if is_stamped else None,
            )
            hello = Hello(interface.id, options, *config.advertised_intervals, listed, *vote)
            data = interface.encode(hello, destination, signals.encode() if config.is_space else b"")
            self._contents, self._encoded = contents, None if is_stamped else data
            self._stamped = now if is_stamped else self._stamped
            return data
        return self._encoded

    def _check_silence(self) -> None:
        """Polling gives a lossy link many more chances within the same dead interval."""
        now, hello_s, dead_s, idle_s = self._router.timers.now, self.hello_s, self.dead_s, self._idle_s
        soonest = math.inf
        for neighbor in list(self._awake.values()):
            silent_since = now if neighbor.grace.is_helped else neighbor.last_heard
            if idle_s:  # Silence counts from when a Hello or an acknowledgement was due.
                doubted = self._doubted.get(neighbor.id, -math.inf)
                silent_since = min(silent_since + idle_s, doubted if doubted > silent_since else math.inf)
            if neighbor.link and now > silent_since + hello_s:
                silent_since = max(silent_since, neighbor.link.audible_from)
            if now >= silent_since + dead_s:
                silence = format_duration(now - neighbor.last_heard if idle_s else dead_s)
                neighbor.fire(NeighborEvent.INACTIVITY_TIMER, f"nothing was heard for {silence}")
                continue
            overdue = silent_since + (_POLL if idle_s else _OVERDUE) * hello_s
            soonest = min(soonest, overdue if idle_s and now < overdue else silent_since + dead_s)
            if neighbor.link and not self._sole and now >= silent_since + _SUSPECT * hello_s:
                neighbor.suspect()
            if neighbor.link and now >= overdue:
                self._polled.add(neighbor.id)
                self.refresh()
                self._send_timer.start_by(self._last_sent + _POLL * hello_s)
        # Each Hello that we send checks again, so the timer is needed only before the next.
        self._silence_timer.start(soonest if soonest <= now + (idle_s or hello_s) else math.inf)
