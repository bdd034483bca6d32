"""The LTP engine (RFC 5326), over UDP (RFC 7122 3.3). Its ID is the node's number."""

from collections.abc import Callable
from itertools import count

from spaceospf.dtn.cla.base import ClaPeer, Induct, Outcome
from spaceospf.dtn.cla.ltp.control import Control, Remote
from spaceospf.dtn.cla.ltp.receiver import REFUSALS, Receiver
from spaceospf.dtn.cla.ltp.sender import LtpDuct, OutgoingBlock
from spaceospf.dtn.context import ClaAddress, Context
from spaceospf.dtn.forwarding.contact_plan import Peer
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.eid import node_of_number, number_of_node
from spaceospf.dtn.wire.ltp import Data, Report, SessionId, Signal
from spaceospf.model.errors import Malformed

_OUTCOMES = {reason: outcome for outcome, reason in REFUSALS.items()} | {
    ltp.RETRANSMISSION_LIMIT: Outcome.LOST
}


class LtpEngine:
    def __init__(self, context: Context, intake: Induct, peer_of: Callable[[str], Peer | None]) -> None:
        self._context = context
        self._control = Control(context, peer_of)
        self._receiver = Receiver(context, intake, self._control)
        self._blocks: dict[SessionId, OutgoingBlock] = {}
        # CCSDS allows a session number 32 bits.
        engine, first = number_of_node(context.node) or 0, context.random.randrange(2**32)
        self._sessions = ((engine, number % (2**32 - 1) + 1) for number in count(first))

    def duct(self, link: ClaPeer) -> LtpDuct:
        return LtpDuct(self._context, link, self._control, self._sessions, self._blocks)

    def receive(self, source: ClaAddress, data: bytes) -> None:
        try:
            session, segment = ltp.decode(data)
        except Malformed as error:
            self._context.log.drop("ltp_malformed", f"an LTP segment from {source}: {error}")
            return
        control, block = self._control, self._blocks.get(session)
        # A session is named for its sender, so a segment does not say which receiver it is from.
        sender, receiver = (
            Remote(node_of_number(session[0]), source),
            block.remote if block else Remote("", source),
        )
        match segment:
            case Data():
                self._receiver.receive_data(sender, session, segment)
            case Report():
                control.send(receiver, session, Signal(ltp.REPORT_ACK, segment.serial))
                if block:
                    block.receive_report(segment)
            case Signal(ltp.REPORT_ACK, serial):
                control.answered((session, ltp.REPORT_ACK, serial))
                self._receiver.receive_ack(session, serial)
            case Signal(ltp.SENDER_CANCEL):
                control.send(sender, session, Signal(ltp.SENDER_CANCEL_ACK))
                self._receiver.close(session)
            case Signal(ltp.RECEIVER_CANCEL, reason):
                control.send(receiver, session, Signal(ltp.RECEIVER_CANCEL_ACK))
                if block:
                    block.close(_OUTCOMES.get(reason, Outcome.FULL))
            case Signal(kind):
                control.answered((session, kind, 0))
