"""A bundle protocol agent, and the doors that a shell uses.

In: datagrams, streams, `batch_written`, and an application's requests. The caller sets `timers.now` first.
Out: `orders` and `next_batch`, to be asked after each of those and after the timers have run.
"""

import random
from collections.abc import Callable

from spaceospf.dtn.bpa.origination import Request
from spaceospf.dtn.bpa.reception import Reception
from spaceospf.dtn.cla.base import ClaPeer, Outduct
from spaceospf.dtn.cla.ltp.engine import LtpEngine
from spaceospf.dtn.cla.tcpcl.entity import TcpLayer
from spaceospf.dtn.cla.udp import UdpDuct, receive_datagram
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.context import ClaAddress, Context, IoAction
from spaceospf.dtn.forwarding.contact_plan import ContactPlanManager, ContactPlanState
from spaceospf.dtn.storage.backend import Batch, Store, Written
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timers
from spaceospf.routing.cgr.route_table import Links


class BundleProtocolAgent:
    """Applications use `reception.send` and `delivery`, and streams go to `tcp`.

    `flooded` gives the contacts and neighbors of the link-state database; call `plan_changed` when they change.
    """

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        *,
        alias: str | None,
        seed: int,
        store: Store,
        flooded: Callable[[], ContactPlanState],
        static: Links,
    ) -> None:
        self.context = context = Context(config, alias, timers, log, random.Random(seed))
        self.plan = ContactPlanManager(context, flooded, static)
        self.reception = Reception(context, store, self.plan, self._make_duct)
        self.storage, self.delivery = self.reception.storage, self.reception.delivery
        self.forwarder = self.reception.forwarder
        self.tcp = TcpLayer(context, self.reception, self.plan, self.forwarder.refresh)
        self._ltp = LtpEngine(context, self.reception, lambda node: self.plan.current.peers.get(node))
        self.reception.restore()
        if context.config.peer:
            self.forwarder.activate()

    def receive_datagram(self, protocol: str, source: ClaAddress, data: bytes) -> None:
        self.forwarder.activate()
        if protocol == "ltp":
            self._ltp.receive(source, data)
        else:
            receive_datagram(self.context, self.reception, data)

    def plan_changed(self) -> None:
        self.forwarder.plan_changed()

    def clock_stepped(self, step_s: float) -> None:
        if step_s >= -self.context.retry_s:
            return
        self.tcp.drop_sessions("the clock stepped back")
        self.forwarder.start_over()

    def send(self, request: Request, payload: bytes, stored: Callable[[BundleMetadata | None], None]) -> None:
        self.reception.send(request, payload, stored)

    def take_actions(self) -> list[IoAction]:
        taken, self.context.orders = self.context.orders, []
        return taken

    def next_batch(self) -> Batch | None:
        """What to write. There is no other until `batch_written`."""
        return self.storage.next_batch()

    def batch_written(self, written: Written) -> None:
        self.storage.batch_written(written)

    def _make_duct(self, link: ClaPeer) -> Outduct:
        if link.peer.protocol == "tcp":
            return self.tcp.duct(link)
        return self._ltp.duct(link) if link.peer.protocol == "ltp" else UdpDuct(self.context, link)
