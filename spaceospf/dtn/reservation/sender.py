"""Sends reservation messages, as administrative bundles."""

from collections.abc import Callable
from functools import partial

from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.origination import Originator, Request
from spaceospf.dtn.wire.bundle import IS_ADMINISTRATIVE, from_dtn_time
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.reservation import Kind, Message
from spaceospf.model.time import Duration
from spaceospf.model.timers import Timer, Timers

_LIFETIME_S = 86400.0


class MessageSender:
    """Sends a message to any node. One for this node is passed to `loopback` by a timer, unless it is a request."""

    def __init__(
        self,
        local_nodes: tuple[str, ...],
        timers: Timers,
        originator: Originator,
        forwarder: Forwarder,
        loopback: Callable[[Message], None],
    ) -> None:
        self._local_nodes, self._timers, self._loopback = local_nodes, timers, loopback
        self._originator, self._forwarder = originator, forwarder

    def send(self, node: str, message: Message) -> None:
        timers, is_local = self._timers, node in self._local_nodes
        if is_local and message.kind is not Kind.ASK:
            Timer(timers, partial(self._loopback, message)).start(timers.now)
            return
        # A grant lasts as long as the request's bundle, so that must outlive the last acknowledgment.
        lifetime_s = (
            max(0.0, from_dtn_time(message.time) - timers.now) + 4 * timers.values.reservation_slack_s
        )
        request = Request(
            to=str(Eid.of_node(node)),
            lifetime=Duration(_LIFETIME_S if message.kind in (Kind.ARRIVED, Kind.BROKEN) else lifetime_s),
            priority="expedited",
            fragment=False,
        )
        bundle = self._originator.create(request, message.encode(), IS_ADMINISTRATIVE)
        if is_local:
            self._originator.store(bundle)
        else:
            self._forwarder.forward_signal(bundle)
