"""The LTP engine (RFC 5326), which runs over UDP (RFC 7122 3.3). Its engine ID is the node number."""

from itertools import count
from random import Random

from spaceospf.dtn.actions import ClaAddress, IoAction
from spaceospf.dtn.cla.base import KEEPALIVE_DATAGRAM, ClaPeer, Induct, Outcome
from spaceospf.dtn.cla.ltp.control import ControlSender, RemoteEngine
from spaceospf.dtn.cla.ltp.receiver import Receiver
from spaceospf.dtn.cla.ltp.sender import LtpOutduct, OutgoingBlock
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import ContactPlanManager
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.eid import node_of_number, number_of_node
from spaceospf.dtn.wire.ltp import Data, Report, Segment, SessionId, Signal
from spaceospf.model.errors import Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timers

_OUTCOMES = {
    ltp.USER_CANCELED: Outcome.REJECTED,
    ltp.RETRANSMISSION_LIMIT: Outcome.LOST,
    ltp.CYCLE_LIMIT: Outcome.LOST,
}


class LtpEngine:
    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        rng: Random,
        actions: list[IoAction],
        induct: Induct,
        plan: ContactPlanManager,
    ) -> None:
        self._timers, self._log, self._retry = timers, log, retry
        self._rng, self._actions = rng, actions
        self._control = ControlSender(timers, log, retry, actions, plan)
        self._receiver = Receiver(config, timers, log, retry, rng, induct, self._control)
        self._blocks: dict[SessionId, OutgoingBlock] = {}
        # CCSDS limits a session number to 32 bits.
        engine, first = number_of_node(config.node) or 0, rng.randrange(2**32)
        self._sessions = ((engine, number % (2**32 - 1) + 1) for number in count(first))

    def make_outduct(self, link: ClaPeer) -> LtpOutduct:
        return LtpOutduct(
            self._timers,
            self._log,
            self._retry,
            self._rng,
            self._actions,
            link,
            self._control,
            self._sessions,
            self._blocks,
        )

    def receive(self, source: ClaAddress, data: bytes) -> None:
        """Decode a datagram, and pass each segment in it to the session that it belongs to."""
        if data == KEEPALIVE_DATAGRAM:
            self._log.count("ltp_keepalives")
            return
        try:
            for session, segment in ltp.decode_all(data):
                self._dispatch(source, session, segment)
        except Malformed as error:
            self._log.drop("ltp_malformed", f"an LTP segment from {source}: {error}")

    def _dispatch(self, source: ClaAddress, session: SessionId, segment: Segment) -> None:
        control, block = self._control, self._blocks.get(session)
        sender = RemoteEngine(node_of_number(session[0]), source)

        def receiver() -> RemoteEngine:
            """A session ID names only the block's sender, so a segment does not identify the receiver."""
            return block.remote if block else control.engine_at(source)

        match segment:
            case Data():
                self._receiver.receive_data(sender, session, segment)
            case Report():
                control.send(receiver(), session, Signal(ltp.REPORT_ACK, segment.serial))
                if block:
                    block.receive_report(segment)
            case Signal(ltp.REPORT_ACK, serial):
                control.answered((session, ltp.REPORT_ACK, serial))
                self._receiver.receive_ack(session, serial)
            case Signal(ltp.SENDER_CANCEL):
                control.send(sender, session, Signal(ltp.SENDER_CANCEL_ACK))
                self._receiver.close(session)
            case Signal(ltp.RECEIVER_CANCEL, reason):
                control.send(receiver(), session, Signal(ltp.RECEIVER_CANCEL_ACK))
                if block:
                    block.close(_OUTCOMES.get(reason, Outcome.FULL))
            case Signal(kind):
                control.answered((session, kind, 0))
                if kind == ltp.RECEIVER_CANCEL_ACK:
                    self._receiver.receive_cancel_ack(session)
