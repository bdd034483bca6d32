"""The fast path for Hellos that repeat the last one, which are nearly all the packets of a simulation.

It leaves the same state as `hello.send` and `OspfInstance.receive` do. A driver does not have to use it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from spaceospf.model.timer_values import TimerValues
from spaceospf.model.timers import Timer
from spaceospf.ospf import hello
from spaceospf.ospf.config import InterfaceConfig
from spaceospf.ospf.fsm import InterfaceState
from spaceospf.ospf.state.instance import Datagram, InstanceState
from spaceospf.ospf.state.interfaces import HelloSender, Neighbor
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS

_STANDBY = InterfaceState.STANDBY

KnownHellos = Mapping[Any, Neighbor]
Repeat = tuple[float, Any, Neighbor, Any]
"""The arrival time of a repeated Hello and its sender. The other two fields are the driver's."""


class HelloRepeater:
    """`known` gives the neighbor for each Hello that only restarts its inactivity timer, if it is from its address.

    `known` changes only during a call to the node, other than the two calls here. A driver may therefore report
    such a Hello at any time before its next call.
    """

    __slots__ = ("_counters", "_intervals", "_ospf", "_senders", "_timers", "known")

    def __init__(self, ospf: InstanceState) -> None:
        self._timers, self._counters, self._ospf = ospf.timers, ospf.log.counters, ospf
        self.known: KnownHellos = ospf.hello_cache
        self._senders: dict[Timer, HelloSender] = {
            each.hello.hello_timer: each.hello for each in ospf.interfaces if not each.hello.idle_s
        }
        self._intervals: dict[HelloSender, tuple[InterfaceConfig, TimerValues, float]] = {}

    def receive(self, repeats: Sequence[Repeat], clock_offset_s: float) -> None:
        """Report one or more Hellos, in order of arrival. `clock_offset_s` is added to their times."""
        for arrival, _, neighbor, _ in repeats:
            neighbor.last_received = now = arrival + clock_offset_s
        self._timers.now = now
        self._counters["packets_received"] += len(repeats)

    def send(self, now: float) -> list[tuple[str, str, bytes]]:
        """Run the timers if they only multicast the last Hello of some interfaces again, and return those datagrams.

        The node then has no other output. If the list is empty, the driver must run the timers as usual.
        """
        if not self._senders:
            return []
        timers, counters = self._timers, self._counters
        sent: list[tuple[str, str, bytes]] = []
        while (timer := timers.first_due(now)) and (sender := self._senders.get(timer)):
            if not (sender.last_sent < now < sender.reuse_until and (data := sender.encoded)):
                break
            interface, cached = sender.interface, self._intervals.get(sender)
            if not (cached and cached[0] is interface.config and cached[1] is timers.values):
                cached = self._intervals[sender] = interface.config, timers.values, _fixed_interval_s(sender)
            hello_s = cached[2]
            if not hello_s or interface.address is None or interface.election.state is _STANDBY:
                break
            for neighbor in sender.awake.values():
                if now - neighbor.last_received >= hello_s:
                    return self._give_up(sent)  # Our Hello must be followed by the inactivity check.
            timers.now = sender.last_sent = now
            timers.restart_first(hello.next_slot(now, hello_s, self._ospf.spread))
            counters["packets_sent"] += 1
            counters["bytes_sent"] += (size := len(data))
            counters["hello_bytes_sent"] += size
            sent.append((interface.name, ALL_SPF_ROUTERS, data))
        return self._give_up(sent) if timer or timers.ready_tasks else sent

    def _give_up(self, sent: list[tuple[str, str, bytes]]) -> list[tuple[str, str, bytes]]:
        """Leave these datagrams with the node's other output."""
        if sent:
            self._ospf.outbox += map(Datagram._make, sent)
        return []


def _fixed_interval_s(sender: HelloSender) -> float:
    """Return HelloInterval, or 0 if each Hello needs a signature or an inactivity check."""
    needs_more = sender.interface.keychain.trailer_bytes or sender.idle_s
    return 0.0 if needs_more or sender.dead_s <= 2 * sender.hello_s else sender.hello_s
