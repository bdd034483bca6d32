"""Transfers with a deadline: joins the source's side and each node's warden to the bundles that they speak in."""

from collections.abc import Callable
from functools import partial

from spaceospf.dtn.bpa.origination import Origin, Request
from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.reservation.admission import AdmissionControl
from spaceospf.dtn.reservation.requester import ReservationRequester, Store
from spaceospf.dtn.reservation.table import SLACK_S
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.bundle import IS_ADMINISTRATIVE, Bundle, from_dtn_time
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.reservation import Kind, Message
from spaceospf.model.errors import Malformed
from spaceospf.model.time import Duration
from spaceospf.model.timers import Timer

_LIFETIME_S = 86400.0


class Transfers:
    """`dispatch` takes a record of ours, and whether it is to be stored."""

    def __init__(
        self,
        context: Context,
        parts: tuple[ContactPlanManager, StorageManager, Forwarder, Origin],
        dispatch: Callable[[Bundle, bool], None],
        store: Store,
    ) -> None:
        plan, self._storage, forwarder, self._origin = parts
        self._context, self._dispatch = context, dispatch
        self.warden = AdmissionControl(context, self._storage, forwarder, self._tell)
        self.promises = ReservationRequester(context, plan, forwarder, self._tell, store)
        forwarder.on_refresh, forwarder.yard.on_broken = self.promises.plan_changed, self._broken

    def hear(self, held: BundleMetadata, bundle: Bundle) -> bool:
        """A record for this node. Returns whether it is dealt with; a request must be stored first."""
        try:
            message = Message.decode(bundle.payload.data)
        except Malformed as error:
            self._context.log.drop("bundle_record", f"a record from {held.primary.source}: {error}")
            return True
        if message is None or message.kind is Kind.ASK:
            return False
        self._act(held.primary.source, message)
        return True

    def take(self, held: BundleMetadata, is_restored: bool) -> bool:
        """A stored bundle for this node. Returns whether it was a request, which is now the warden's."""
        contents = self._storage.read(held) if held.primary.flags & IS_ADMINISTRATIVE else None
        try:
            message = Message.decode(contents[0].payload.data) if contents else None
        except Malformed:
            return False
        if message:
            self.warden.ask(held, message, is_restored)
        return message is not None

    def _act(self, source: Eid, message: Message) -> None:
        if message.kind is Kind.CANCEL:
            self.warden.cancel(source, message)
        else:
            self.promises.receive(source.node, message)

    def _broken(self, held: BundleMetadata, why: str) -> None:
        self._context.log.drop(
            "transfer_window", f"the window of bundle {held.id}, which goes on by CGR: {why}"
        )
        if held.primary.source.node:
            self._tell(held.primary.source.node, Message(Kind.BROKEN, held.whole_id, reason=why))

    def _tell(self, node: str, message: Message) -> None:
        context, is_ask = self._context, message.kind is Kind.ASK
        if context.is_ours(node) and not is_ask:
            Timer(context.timers, partial(self._act, Eid.of_node(context.node), message)).start(context.now)
            return
        # A grant lasts as long as the request does, which must cover the last acknowledgement.
        lifetime_s = (
            max(0.0, from_dtn_time(message.time) - context.now) + 4 * SLACK_S * context.timers.stretch
        )
        request = Request(
            to=str(Eid.of_node(node)),
            lifetime=Duration(_LIFETIME_S if message.kind in (Kind.ARRIVED, Kind.BROKEN) else lifetime_s),
            priority="expedited",
            fragment=False,
        )
        self._dispatch(
            self._origin.create(request, message.encode(), IS_ADMINISTRATIVE), context.is_ours(node)
        )
