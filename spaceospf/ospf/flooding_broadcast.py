"""Flooding and acknowledging on a broadcast network, where one packet serves every neighbor (RFC 2328 13.3, 13.5)."""

from __future__ import annotations

from itertools import islice
from typing import TYPE_CHECKING

from spaceospf.model.timers import Timer
from spaceospf.ospf import flooding
from spaceospf.ospf.fsm import InterfaceState
from spaceospf.ospf.lsdb import LsdbEntry
from spaceospf.ospf.wire.lsa import Header, LsaKey
from spaceospf.ospf.wire.packets import ALL_D_ROUTERS, ALL_SPF_ROUTERS, Body

if TYPE_CHECKING:
    from spaceospf.ospf.interface import Interface
    from spaceospf.ospf.neighbor import Neighbor


class Multicast:
    def __init__(self, interface: Interface) -> None:
        self._interface, self._timers = interface, interface.router.timers
        self._unsent: dict[LsaKey, LsdbEntry] = {}
        self._acks: list[Header] = []
        self._send_timer, self._ack_timer = (
            Timer(self._timers, self._send_queued),
            Timer(self._timers, self._send_acks),
        )

    def offer(self, key: LsaKey, entry: LsdbEntry, sender: Neighbor | None, is_lacked: bool) -> None:
        """A new instance has been installed (13.3 steps 2 to 5). An older one that waits here must not go (13.2)."""
        election = self._interface.election
        is_left_to_others = (
            sender is not None
            and sender.interface is self._interface
            and (sender.id in election.vote[1:] or election.state is InterfaceState.BACKUP)
        )
        if is_lacked and not is_left_to_others:
            self._unsent[key] = entry
            self._send_timer.start_by(self._timers.now + flooding.PACING_S)
        else:
            self._unsent.pop(key, None)

    def acknowledge(self, header: Header, sender: Neighbor, is_implied: bool) -> None:
        """Table 19's delayed acknowledgements. Flooding an LSA back serves as one."""
        election = self._interface.election
        if election.state is InterfaceState.BACKUP:
            is_owed = sender.id == election.vote.designated
        else:
            is_owed = not is_implied and header.key not in self._unsent
        if is_owed:
            self._acks.append(header)
            self._ack_timer.start_by(self._timers.now + flooding.ACK_DELAY_S)

    def _send(self, body: Body) -> None:
        destination = ALL_SPF_ROUTERS if self._interface.election.is_designated else ALL_D_ROUTERS
        self._interface.send_encoded(self._interface.encode(body, destination), destination)

    def _send_queued(self) -> None:
        entries = [self._unsent.pop(key) for key in list(islice(self._unsent, flooding.BURST_LSAS))]
        for update in flooding.updates(self._interface, entries):
            self._send(update)
        if self._unsent:
            self._send_timer.start(self._timers.now + flooding.PACING_S)

    def _send_acks(self) -> None:
        acks, self._acks = self._acks, []
        for packet in flooding.acknowledgments(self._interface, acks):
            self._send(packet)
