"""Receiving Hellos on one interface (RFC 2328 10.5; Space OSPF II.D.1)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from spaceospf.model.time import format_duration
from spaceospf.ospf.dr_election import DrDeclaration
from spaceospf.ospf.fsm import NeighborEvent, NeighborState
from spaceospf.ospf.wire.lsa_space import LlsBlock
from spaceospf.ospf.wire.packets import OPTION_E, OPTION_L, Hello, Packet

if TYPE_CHECKING:
    from spaceospf.ospf.interface import Interface
    from spaceospf.ospf.neighbor import Neighbor


Repeat = bytes | tuple[bytes]
"""A key of `Router.repeats`. A Hello that had a trailer is wrapped, so that it cannot pass for a repeat without one."""


class Hearing:
    def __init__(self, interface: Interface) -> None:
        self._interface, self._router = interface, interface.router

    def forget_hello(self, neighbor: Neighbor) -> None:
        """Its next one is then read in full."""
        self._router.repeats.pop(neighbor.last_hello, None)

    def is_repeat(self, source: str, data: bytes) -> bool:
        """For a Hello that has passed authentication. The router knows any other repeat by itself."""
        neighbor = self._router.repeats.get((data,))
        if neighbor is None or neighbor.address != source or neighbor.interface is not self._interface:
            return False
        neighbor.last_heard = self._router.timers.now
        return True

    def receive(self, packet: Packet, hello: Hello, source: str, data: bytes) -> None:
        interface, router = self._interface, self._router
        signals = LlsBlock.decode(packet.lls)
        if mismatch := self._mismatch(hello, signals, interface.neighbors.get(packet.router_id)):
            router.log.drop("hello_mismatch", f"a Hello from {source} on {interface.name}: {mismatch}")
            return
        neighbor = interface.neighbor(packet.router_id)
        if neighbor is None or (signals and not self._take_signals(neighbor, signals)):
            return

        if (
            hello.designated
            and not interface.config.is_broadcast
            and neighbor.state is not NeighborState.FULL
        ):
            # No reason to drop it: FRR names one on a point-to-point link after it has helped a restart.
            mend = 'if it takes the link for a LAN, set `network = "broadcast"` here'
            router.log.count_and_warn(
                "network_mismatches", f"{neighbor} names a designated router on {interface.name}; {mend}"
            )
        self.forget_hello(neighbor)
        neighbor.last_heard = router.timers.now
        if (neighbor.address, neighbor.interface_id) != (source, hello.interface_id):
            neighbor.address, neighbor.interface_id = source, hello.interface_id
            interface.area.neighbor_moved(neighbor)

        lists_us, polls_us = router.id in hello.neighbors, bool(signals and router.id in signals.polled)
        vote = DrDeclaration(hello.priority, hello.designated, hello.backup)
        is_news = neighbor.state is NeighborState.DOWN or (
            neighbor.state is NeighborState.SLEEPING and lists_us
        )
        neighbor.fire(NeighborEvent.HELLO_RECEIVED, "its Hello was heard")
        if is_news:
            neighbor.greeter.send()  # Ahead of the packets that follow, which it would otherwise drop.
        elif polls_us:
            neighbor.greeter.send_soon()
        if not lists_us:
            neighbor.fire(NeighborEvent.ONE_WAY_RECEIVED, "its Hello no longer lists us")
        if signals and signals.epoch != neighbor.epoch:
            neighbor.epoch = signals.epoch
            neighbor.resynchronise("it has lost its database")
        if lists_us:
            self._hears_us(neighbor)
            interface.election.heard(neighbor, vote)
        elif not neighbor.grace.is_helped:
            neighbor.vote = vote  # It counts if a Database Description makes the neighbor two-way.
        if neighbor.state is NeighborState.FULL and not (
            polls_us or neighbor.grace.is_helped or interface.config.is_broadcast
        ):
            neighbor.last_hello = (data,) if interface.authenticator.overhead else data
            router.repeats[neighbor.last_hello] = neighbor

    def _take_signals(self, neighbor: Neighbor, signals: LlsBlock) -> bool:
        """Returns whether the neighbor is expected in view."""
        neighbor.do_not_advertise = signals.do_not_advertise
        if signals.sent is not None and neighbor.link:
            self._compare_clocks(neighbor, signals.sent + neighbor.link.delay_s - self._router.timers.now)
        if signals.coordinates:
            self._router.space_routers.heard(neighbor.id, signals.coordinates)
        if neighbor.link:
            neighbor.link.catch_up()
        if neighbor.link and not neighbor.link.is_expected:
            self._router.log.drop(
                "out_of_view", f"a Hello from {neighbor}: {neighbor.link.why_unexpected()}", quiet=True
            )
            return False
        return True

    def _compare_clocks(self, neighbor: Neighbor, offset_s: float) -> None:
        guard_s, before = self._router.margins.guard_s, neighbor.clock_offset_s or 0.0
        neighbor.clock_offset_s = offset_s
        if abs(offset_s) > guard_s >= abs(before):
            off = f"{format_duration(abs(offset_s))} {'ahead of' if offset_s > 0 else 'behind'} ours"
            mend = f"which is more than the guard of {format_duration(guard_s)}; synchronise the two"
            self._router.log.warning(f"the clock of {neighbor} is {off}, {mend}")
            self._router.log.counters["clock_warnings"] += 1

    def _hears_us(self, neighbor: Neighbor) -> None:
        if neighbor.state is not NeighborState.SLEEPING:
            neighbor.hears_us("its Hello lists us")
        elif (missed := neighbor.flooding.new_lsas) is None:
            threshold = self._router.routing.lsas_threshold
            neighbor.fire(
                NeighborEvent.WOKE_PAST_THRESHOLD, f"it is back in view and missed more than {threshold} LSAs"
            )
        else:
            neighbor.fire(NeighborEvent.WOKE, f"it is back in view and missed {len(missed)} LSAs")

    def _mismatch(self, hello: Hello, signals: LlsBlock | None, known: Neighbor | None) -> str | None:
        config = self._interface.config
        if config.is_space and signals is None and hello.options & OPTION_L:
            return "its LLS block is damaged, or is not that of a space interface"
        if config.is_space != (signals is not None):
            return (
                f"it is from a {'space' if signals else 'colony'} interface, and this is a {config.kind} one"
            )
        if (hello.hello_interval, hello.dead_interval) != config.advertised_intervals:
            theirs = f"{hello.hello_interval} and {hello.dead_interval}"
            return "its hello and dead intervals are {}, and ours {} and {}".format(
                theirs, *config.advertised_intervals
            )
        if signals and (signals.epoch is not None) != bool(known and known.config.directed):
            return "only one of us takes the link for a directed one; make both ends alike"
        return None if hello.options & OPTION_E else "it is in a stub area, and we are not"
