"""The bundle protocol agent (BPA). It builds its parts, passes events to them, and is all that a driver uses."""

from collections.abc import Callable, Sequence
from functools import partial
from random import Random

from spaceospf.dtn.actions import ClaAddress, IoAction, Resolution
from spaceospf.dtn.background import BackgroundJobs
from spaceospf.dtn.bpa.admin import AdministrativeElement
from spaceospf.dtn.bpa.deletion import Deletion
from spaceospf.dtn.bpa.delivery import Adu, Delivery, DeliveryHandler
from spaceospf.dtn.bpa.dispatch import Dispatcher
from spaceospf.dtn.bpa.reception import Reception
from spaceospf.dtn.bpa.security import SecurityStage
from spaceospf.dtn.cla.base import ClaPeer, Outduct
from spaceospf.dtn.cla.ltp.engine import LtpEngine
from spaceospf.dtn.cla.tcpcl.entity import TcpclEntity
from spaceospf.dtn.cla.udp import UdpOutduct, receive_datagram
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import ContactPlanManager, ContactPlanState
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.origination import Originator, Request
from spaceospf.dtn.reservation.manager import ReservationManager
from spaceospf.dtn.reservation.requester import DeadlineTransfer
from spaceospf.dtn.reservation_table import ReservationTable
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.security.policy import SecurityPolicy
from spaceospf.dtn.security.protection import Protector
from spaceospf.dtn.security.worker import SecurityWorker
from spaceospf.dtn.security_rules import SecurityRule
from spaceospf.dtn.storage.backend import Batch, Store, Written
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.storage.writer import PayloadWriter
from spaceospf.dtn.wire.eid import LOCAL_NODE, Eid
from spaceospf.dtn.wire.stored import Data, Unreadable
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timer, Timers
from spaceospf.routing.cgr.route_table import Links


class BundleProtocolAgent:
    """A BPv7 agent (RFC 9171) that does no I/O.

    The driver sets `timers.now`, and then calls a method for an event from the network, the disk or an
    application. After each such call, and after timers have run, it carries out `take_actions` and writes
    `next_batch`. A driver may read `config` and write to `log`. The other attributes are the agent's parts,
    which only `show.py` and tests may use.

    `alias` is the node's name in the dtn scheme. `seed` must differ from one start to the next. `flooded` returns
    the contacts and neighbors that are in the LSDB, and `static` holds the contacts of a plan file.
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
        self.config, self.log, self._timers = config, log, timers
        self._local_nodes = local_nodes = (config.node, alias or config.node, LOCAL_NODE)
        self._retry = retry = RetryPolicy(config.retry, timers)
        self._actions: list[IoAction] = []
        rng, background = Random(seed), BackgroundJobs(timers)

        self.reservation_table = table = ReservationTable()
        self.plan = plan = ContactPlanManager(config, local_nodes, timers, flooded, static)
        self.storage = storage = StorageManager(
            config, timers, log, retry, background, table, store, Timer(timers, self._expire_bundles)
        )
        self._policy = policy = SecurityPolicy(local_nodes, config.security)
        worker = SecurityWorker(timers, storage)
        protector = Protector(log, policy, worker, storage)
        self._originator = originator = Originator(config, local_nodes, timers, log, rng, storage, protector)
        self.forwarder = forwarder = Forwarder(
            config,
            local_nodes,
            timers,
            log,
            retry,
            background,
            table,
            plan,
            storage,
            originator,
            make_outduct=self._make_outduct,
            on_plan_updated=self._plan_updated,
            on_window_missed=self._window_missed,
        )
        self.reservations = reservations = ReservationManager(
            config, local_nodes, timers, log, rng, table, plan, storage, originator, forwarder
        )
        admin = AdministrativeElement(config, log, originator)
        self.delivery = delivery = Delivery(
            config, timers, log, background, storage, originator, admin, reservations.admission, policy
        )
        self._dispatcher = dispatcher = Dispatcher(
            local_nodes, log, storage, forwarder, reservations, delivery
        )
        self.security = security = SecurityStage(
            config, timers, log, retry, policy, worker, storage, originator, reservations, dispatcher
        )
        self._deletion = Deletion(local_nodes, storage, forwarder, reservations.admission, delivery, security)
        self.reception = Reception(
            config,
            timers,
            log,
            table,
            storage,
            originator,
            forwarder,
            reservations,
            dispatcher,
            policy,
            security,
        )
        self.tcpcl = TcpclEntity(
            config, timers, log, retry, self._actions, self.reception, plan, forwarder.update_plan
        )
        self._ltp = LtpEngine(config, timers, log, retry, rng, self._actions, self.reception, plan)

        storage.restore(partial(security.dispatch, is_restored=True))
        if config.peer:
            forwarder.activate()

    @property
    def now(self) -> float:
        return self._timers.now

    def is_local(self, node: str) -> bool:
        """Whether `node` is one of this node's names."""
        return node in self._local_nodes

    # The network.

    def receive_datagram(self, protocol: str, source: ClaAddress, data: bytes) -> None:
        """Process a datagram from the socket of the "ltp" or the "udp" CLA."""
        self.forwarder.activate()
        if protocol == "ltp":
            self._ltp.receive(source, data)
        else:
            receive_datagram(self.log, self.reception, data)

    def accept_stream(self, source: ClaAddress) -> int:
        """Register an inbound TCP connection, and return the number that identifies its stream."""
        return self.tcpcl.accept(source)

    def receive_stream(self, stream: int, data: bytes) -> None:
        self.tcpcl.receive(stream, data)

    def set_stream_congested(self, stream: int, is_congested: bool) -> None:
        """Pause or resume the sending of bundles on a stream, as its write buffer fills and drains."""
        self.tcpcl.set_congested(stream, is_congested)

    def set_stream_undelivered(self, stream: int, size: int) -> None:
        """Report how many of the bytes that were written to a stream the peer's TCP has yet to acknowledge."""
        self.tcpcl.set_undelivered(stream, size)

    def set_reading(self, is_reading: bool) -> None:
        """Report that the driver has paused or resumed reading from all streams, so that no peer is blamed for it."""
        self.tcpcl.set_reading(is_reading)

    def set_resolution(self, node: str, resolution: Resolution) -> None:
        """Report the addresses of a peer that is configured by host name."""
        self.plan.set_resolution(node, resolution)
        self.forwarder.update_plan()
        self.tcpcl.addresses_changed(node)

    def reload_tls(self, config: DtnConfig) -> None:
        """Use the certificates of a configuration that has been loaded again."""
        self.tcpcl.reload_tls(config)

    def stream_closed(self, stream: int, why: str) -> None:
        """End the session of a connection that was lost, or could not be made."""
        self.tcpcl.closed(stream, why)

    def close_streams(self, why: str) -> None:
        """Terminate every TCPCL session at once."""
        self.tcpcl.drop_sessions(why)

    def take_actions(self) -> list[IoAction]:
        """Return the socket operations that were requested since the last call, in order."""
        actions = self._actions.copy()
        self._actions.clear()
        return actions

    # The disk.

    @property
    def has_batch(self) -> bool:
        return self.storage.has_batch

    def next_batch(self) -> Batch | None:
        """Return the next changes to write. No further batch is returned until `batch_written` is called."""
        return self.storage.next_batch()

    def batch_written(self, written: Written) -> None:
        """Continue with each new bundle in the batch. One that was received continues in `Reception._stored`."""
        for metadata, done in self.storage.batch_written(written):
            if written.puts and not metadata.sender:
                self.log.count("bundles_created")
                self._dispatcher.dispatch(metadata, [])
            done(written.puts)

    @property
    def stored_bundles(self) -> int:
        return self.storage.count

    @property
    def stored_bytes(self) -> int:
        return self.storage.used

    @property
    def unwritten_bytes(self) -> int:
        """The size of the bundles that are waiting to be written."""
        return self.storage.unwritten_bytes

    @property
    def admitted_bundles(self) -> int:
        """The number of bundles that the agent has held since it started."""
        return self.storage.admitted

    def has_capacity(self, size: int) -> bool:
        """Whether a bundle of `size` bytes fits within the quota. Parts that have failed BPSec give way to it."""
        self.security.make_room(size, is_for_verified=True)
        return self.storage.has_capacity(size)

    # Applications.

    def check(self, request: Request) -> None:
        """Raise the `InputError` that `send` would raise for these options, whatever the payload."""
        self._originator.create_within(self.config.max_bundle_bytes, request, b"")

    def open_payload(self) -> PayloadWriter:
        """Start to write a large payload for `send`. Close the writer once `send` has answered."""
        return self.storage.open_payload()

    def send(self, request: Request, payload: Data, stored: Callable[[BundleMetadata | None], None]) -> None:
        """Create and send a bundle, with bytes or the payload of a `PayloadWriter`. Raises `InputError`.

        `stored` is called with the bundle once it is on disk, or with None if the store is full.
        """
        self.security.make_room(len(payload), is_for_verified=True)
        self._originator.send(request, payload, stored)

    def send_with_deadline(
        self, request: Request, payload: bytes, watcher: Callable[[DeadlineTransfer], None]
    ) -> None:
        """Reserve a path for a bundle, and send it. Raises `InputError`.

        `watcher` is called when the transfer is promised or refused, and again with its final state.
        """
        self.reservations.send(request, payload, watcher)

    def find_transfer(self, transfer_id: str) -> DeadlineTransfer | None:
        """Return a recent transfer that `send_with_deadline` started."""
        return self.reservations.requester.transfers.get(transfer_id)

    def take(self, endpoint: Eid, handler: DeliveryHandler) -> None:
        """Call `handler` once with the endpoint's oldest ADU, now or when one arrives."""
        self.delivery.take(endpoint, handler)

    def stop_waiting(self, endpoint: Eid, handler: DeliveryHandler) -> None:
        """Cancel a `take` that has not been answered."""
        self.delivery.stop_waiting(endpoint, handler)

    def confirm(self, adu: Adu, done: Callable[[], None] = lambda: None) -> None:
        """Complete the delivery of an ADU. Once `done` is called, it is never delivered again."""
        self.delivery.confirm(adu, done)

    def release(self, adu: Adu) -> None:
        """Give back an ADU that was taken and not confirmed, so that it is delivered again."""
        self.delivery.release(adu)

    def set_aside(self, adu: Adu, error: Unreadable) -> None:
        """Give back an ADU whose payload cannot be read. It is not offered again until the next start."""
        self.delivery.set_aside(adu, error)

    def cancel(self, bundle_id: str) -> bool:
        """Delete every stored part of a bundle, and return whether there was one."""
        return (
            self.forwarder.cancel(bundle_id)
            | self.delivery.cancel(bundle_id)
            | self.security.cancel(bundle_id)
        )

    def when_written(self, done: Callable[[], None]) -> None:
        """Call `done` once the changes of the current event, such as a `cancel`, are on disk."""
        self.storage.when_written(done)

    # The rest of the node.

    def plan_changed(self) -> None:
        """Schedule an update of the contact plan, because the result of `flooded` has changed."""
        self.forwarder.plan_changed()

    def set_static_plan(self, static: Links) -> None:
        """Replace the contacts of the plan file, and route again the bundles that the change affects."""
        self.plan.set_static(static)
        self.forwarder.update_plan()

    def set_security_rules(self, rules: Sequence[SecurityRule]) -> None:
        """Replace the BPSec rules and their keys, and try again the bundles that have failed."""
        self._policy.set_rules(rules)
        self.security.rules_changed()

    def clock_stepped(self, step_s: float) -> None:
        """Restart sessions and routing if the clock has stepped back by more than the retry interval."""
        # A step forward would count as time that a bundle has spent on failed attempts, and lengthen its next wait.
        if step_s < 0 or step_s > self._retry.interval_s:
            self.forwarder.end_waits()
        if step_s >= -self._retry.interval_s:
            return
        self.tcpcl.drop_sessions("the clock stepped back")
        self.forwarder.reroute_all()

    # Events that one part raises and another handles.

    def _expire_bundles(self) -> None:
        self._deletion.delete_expired()

    def _plan_updated(self) -> None:
        self.reservations.requester.plan_changed()

    def _window_missed(self, metadata: BundleMetadata, why: str) -> None:
        self.reservations.window_missed(metadata, why)

    def _make_outduct(self, link: ClaPeer) -> Outduct:
        if link.peer.protocol == "tcp":
            return self.tcpcl.make_outduct(link)
        return (
            self._ltp.make_outduct(link) if link.peer.protocol == "ltp" else UdpOutduct(self._actions, link)
        )
