"""The Hello protocol on one interface, and noticing silence (RFC 2328 9.5, 10.5; Space OSPF II.D)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from spaceospf.model.time import format_duration
from spaceospf.ospf.states import AWAKE, Event, State
from spaceospf.ospf.timers import Timer
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS, OPTION_E, OPTION_L, Hello, Packet
from spaceospf.ospf.wire.space import Signals

if TYPE_CHECKING:
    from spaceospf.ospf.interface import Interface
    from spaceospf.ospf.neighbor import Neighbor

# In hello intervals: when a space neighbour's Hello is overdue, and how often it is then polled.
_OVERDUE, _POLL = 1.25, 0.25
_LEAST_GAP_S = 0.002


class HelloProtocol:
    def __init__(self, interface: Interface) -> None:
        self._interface, self._router = interface, interface.router
        self._awake: dict[int, Neighbor] = {}
        self._sleeping: dict[int, Neighbor] = {}
        self._polled: set[int] = set()
        self._repeats: dict[str, tuple[bytes, Neighbor]] = {}
        self._last: tuple[object, bytes] = (None, b"")
        self._last_sent = -math.inf
        self._send_timer = Timer(self._router.timers, self.send)
        self._silence_timer = Timer(self._router.timers, self._check_silence)

    def not_down(self) -> list[Neighbor]:
        return [*self._awake.values(), *self._sleeping.values()]

    def send_soon(self) -> None:
        now = self._router.timers.now
        self._send_timer.start_by(min(max(now, self._last_sent + _LEAST_GAP_S), now + _LEAST_GAP_S))

    def poll(self, neighbor: Neighbor) -> None:
        """Ask a space neighbour for a Hello at once."""
        self._polled.add(neighbor.id)
        self.send_soon()

    def neighbor_changed(self, neighbor: Neighbor) -> None:
        for group, member in (
            (self._awake, neighbor.state in AWAKE),
            (self._sleeping, neighbor.state is State.SLEEPING),
        ):
            if member:
                group[neighbor.id] = neighbor
            else:
                group.pop(neighbor.id, None)
        self._repeats.pop(neighbor.address or "", None)

    def send(self) -> None:
        interface, router, config = self._interface, self._router, self._interface.config
        if interface.address is None:
            return
        # A sleeper is listed near a rise or a set, so that clocks a little apart do not cause 1-Way.
        sleeping = tuple(n.id for n in self._sleeping.values() if n.link and n.link.is_near_view)
        listed, polled = (*self._awake, *sleeping), tuple(self._polled)
        self._polled.clear()

        contents = (listed, len(sleeping), polled, interface.address, router.coordinates)
        if contents != self._last[0]:
            signals = Signals(router.coordinates, router.do_not_advertise, polled, sleeping)
            options = interface.options | OPTION_L * config.is_space
            hello = Hello(interface.id, options, config.hello_s, config.dead_s, listed)
            self._last = (
                contents,
                interface.encode(hello, ALL_SPF_ROUTERS, signals.encode() if config.is_space else b""),
            )
        interface.send_encoded(self._last[1], ALL_SPF_ROUTERS)
        self._last_sent = router.timers.now
        self._send_timer.start(self._last_sent + config.hello_s * router.timers.stretch)
        self._check_silence()

    def is_repeat(self, source: str, data: bytes) -> bool:
        """Nearly every Hello is the last one again, and needs no decoding."""
        last = self._repeats.get(source)
        if last is None or last[0] != data:
            return False
        last[1].last_heard = self._router.timers.now
        return True

    def receive(self, packet: Packet, hello: Hello, source: str, data: bytes) -> None:
        interface, router = self._interface, self._router
        signals = Signals.decode(packet.lls)
        if mismatch := self._mismatch(hello, signals):
            router.drop("hello_mismatch", f"a Hello from {source} on {interface.name}: {mismatch}")
            return
        neighbor = interface.neighbor(packet.router_id)
        if neighbor is None:
            return
        if signals and neighbor.link:
            neighbor.do_not_advertise = signals.do_not_advertise
            if signals.coordinates:
                router.almanac.heard(neighbor.id, signals.coordinates)
            if not neighbor.link.is_expected:
                router.drop(
                    "out_of_view", f"a Hello from {neighbor}: {neighbor.link.why_unexpected()}", quiet=True
                )
                return

        self._repeats.pop(neighbor.address or "", None)
        neighbor.last_heard = router.timers.now
        if (neighbor.address, neighbor.interface_id) != (source, hello.interface_id):
            neighbor.address, neighbor.interface_id = source, hello.interface_id
            interface.area.neighbor_moved(neighbor)

        lists_us, polls_us = router.id in hello.neighbors, bool(signals and router.id in signals.polled)
        is_news = neighbor.state is State.DOWN or (neighbor.state is State.SLEEPING and lists_us)
        neighbor.fire(Event.HELLO_RECEIVED, "its Hello was heard")
        if is_news:
            self.send()  # Ahead of the packets that follow, which it would otherwise drop.
        elif polls_us:
            self.send_soon()
        if not lists_us:
            neighbor.fire(Event.ONE_WAY_RECEIVED, "its Hello no longer lists us")
        elif neighbor.state is State.SLEEPING:
            self._wake(neighbor)
        else:
            neighbor.fire(Event.TWO_WAY_RECEIVED, "its Hello lists us")
        if neighbor.state is State.FULL and not polls_us:
            self._repeats[source] = (data, neighbor)

    def _wake(self, neighbor: Neighbor) -> None:
        if (missed := neighbor.flooding.new_lsas) is None:
            threshold = self._router.routing.lsas_threshold
            neighbor.fire(
                Event.WOKE_PAST_THRESHOLD, f"it is back in view and missed more than {threshold} LSAs"
            )
        else:
            neighbor.fire(Event.WOKE, f"it is back in view and missed {len(missed)} LSAs")

    def _mismatch(self, hello: Hello, signals: Signals | None) -> str | None:
        config = self._interface.config
        if config.is_space != (signals is not None):
            return (
                f"it is from a {'space' if signals else 'colony'} interface, and this is a {config.kind} one"
            )
        if (hello.hello_interval, hello.dead_interval) != (config.hello_s, config.dead_s):
            theirs = f"{hello.hello_interval} and {hello.dead_interval}"
            return f"its hello and dead intervals are {theirs}, and ours {config.hello_s} and {config.dead_s}"
        if hello.designated:
            return "it has elected a designated router; make its interface point-to-point"
        return None if hello.options & OPTION_E else "it is in a stub area, and we are not"

    def _check_silence(self) -> None:
        """Polling gives a lossy link many more chances within the same dead interval."""
        timers, config = self._router.timers, self._interface.config
        hello_s, dead_s = config.hello_s * timers.stretch, config.dead_s * timers.stretch
        soonest = math.inf
        for neighbor in list(self._awake.values()):
            silent_since = neighbor.last_heard
            if neighbor.link and timers.now > silent_since + hello_s:
                silent_since = max(silent_since, neighbor.link.audible_from)
            if timers.now >= silent_since + dead_s:
                neighbor.fire(Event.INACTIVITY_TIMER, f"nothing was heard for {format_duration(dead_s)}")
                continue
            soonest = min(soonest, silent_since + dead_s)
            if neighbor.link and timers.now > silent_since + _OVERDUE * hello_s:
                self._polled.add(neighbor.id)
                self._send_timer.start_by(self._last_sent + _POLL * hello_s)
        # Each Hello that we send checks again, so the timer is needed only before the next.
        self._silence_timer.start(soonest if soonest <= timers.now + hello_s else math.inf)
