"""The tester, which is the simulated neighbor of the router under test. It sends packets and records the replies."""

import random
import time
from collections.abc import Callable, Iterator
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from scapy.contrib.ospf import OSPFv3_Intra_Area_Prefix_LSA, OSPFv3_LSReq_Item
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.packet import Packet

from spaceospf.conformance import layers
from spaceospf.conformance.decode_frames import checksum_holds
from spaceospf.conformance.layers import Acknowledgment, Description, Hello, Ospf, Request, Update
from spaceospf.conformance.layers.lsas import MAX_AGE, PrefixLsa, header_of
from spaceospf.conformance.layers.tlvs import LlsEpoch, LlsFlags, ValidityTlv
from spaceospf.conformance.suite.ethernet import EthernetPort
from spaceospf.conformance.suite.profiles import BYSTANDERS, DEAD_S, HELLO_S, SLACK_S, Identity, Profile
from spaceospf.model.errors import Malformed

ALL_SPF_ROUTERS, ALL_D_ROUTERS = "ff02::5", "ff02::6"
MASTER, MORE, INIT = 1, 2, 4
INITIAL_FLAGS = INIT | MORE | MASTER
ROUTER_LSA, SR_LSA = 0x2001, 0xBFF0
LIFETIME_S = 300
"""The lifetime of the tester's LSAs. It is short, so that they soon leave the router's LSDB."""

Key = tuple[int, str, str]
Predicate = Callable[[Packet], object]


class Failure(Exception):
    """The router did not do what the case requires."""


class NotSupported(Exception):
    """The router does not offer the optional feature that the case tests."""


class ReceivedPacket(NamedTuple):
    time: float
    destination: str
    body: Packet


def key_of(lsa: Packet) -> Key:
    return lsa.type, lsa.id, lsa.adrouter


def is_initial_description(description: Packet) -> bool:
    """Return whether a Database Description is the empty one with the I, M and MS bits that is sent in ExStart."""
    return int(description.dbdescr) == INITIAL_FLAGS and not description.lsaheaders


def match_any(_: Packet) -> bool:
    return True


def random_id() -> str:
    return str(IPv4Address(random.randrange(1 << 24, 1 << 31)))


class Tester:
    """A simulated neighbor.

    While it waits for a packet, it repeats its last Hello and acknowledges updates, unless `is_silent` is set. Only
    packets that were received after the last call to `mark` count as replies.
    """

    def __init__(self, port: EthernetPort, profile: Profile, identity: Identity) -> None:
        self.port, self.profile, self.identity, self.id = port, profile, identity, identity.router_id
        self.interface_id = random.randrange(1, 1 << 31)
        self.options = "V6+E+R+DC" if profile.is_space else "V6+E+R"
        self.sequence, self.mtu = random.randrange(1 << 30), 1500
        self.is_silent, self.acknowledges, self.lists_router = True, True, False
        self.coordinates: Packet | None = None
        self.epoch_ms = int(time.time() * 1000)
        self.bystanders_are_designated = False
        self.pending_lsa: Packet | None = None
        self.lsdb: dict[Key, Packet] = {}
        """The last instance of each LSA that either side has sent, or its header if it was only described."""
        self.router_has_digests = False
        self._testers = [self]
        self.hello_sent_at = self._bystander_hellos_sent_at = self.marked_at = time.monotonic()
        self._received: list[ReceivedPacket] = []
        self._router: Identity | None = None
        self._router_lsa_id = "0.0.0.0"

    @property
    def router(self) -> Identity:
        """The identity of the router under test, as learned from its first Hello."""
        if self._router is None:
            raise Failure("the router has sent no Hello")
        return self._router

    @property
    def router_lsa_key(self) -> Key:
        """The key of the LSA in which the router describes itself: its Router-LSA or its SR-LSA."""
        return SR_LSA if self.profile.is_space else ROUTER_LSA, self._router_lsa_id, self.router.router_id

    def add_neighbor(self, identity: Identity) -> "Tester":
        """Return another tester on the same link. Each goes on sending and receiving while any of them waits."""
        other = Tester(self.port, self.profile, identity)
        other._router, other._testers = self._router, self._testers
        self._testers.append(other)
        return other

    def send(self, body: Packet, sender: Identity | None = None, **header: Any) -> None:
        """Send a packet to the destination that RFC 2328 8.1 specifies."""
        sender = sender or self.identity
        is_unicast = self._router and (
            self.profile is Profile.DIRECTED
            or not (isinstance(body, Hello) or self.profile is Profile.POINT_TO_POINT)
        )
        mac, address = (
            (self.router.mac, self.router.address) if is_unicast else ("33:33:00:00:00:05", ALL_SPF_ROUTERS)
        )
        headers = Ether(src=sender.mac, dst=mac) / IPv6(
            src=sender.address, dst=address, nh=layers.PROTOCOL, hlim=1, tc=0xC0
        )
        self.port.send(
            headers / Ospf(**{"src": sender.router_id, "area": self.profile.area, **header}) / body
        )

    def plain_hello(self, lists_router: bool, **fields: Any) -> Packet:
        """Build a Hello without an LLS block."""
        defaults: dict[str, Any] = {
            "intid": self.interface_id,
            "options": self.options,
            "hellointerval": HELLO_S,
            "deadinterval": DEAD_S,
            "neighbors": [self.router.router_id] if lists_router else [],
        }
        return Hello(**defaults | fields)

    def hello(self, *tlvs: Packet) -> Packet:
        """Build the Hello for this profile. In a space profile, `tlvs` are added to its LLS block."""
        if not self.profile.is_space:
            return self.plain_hello(self.lists_router)
        epoch = [LlsEpoch(epoch=self.epoch_ms)] if self.profile is Profile.DIRECTED else []
        block = layers.Lls(tlvs=[LlsFlags(), self.coordinates, *epoch, *tlvs])
        return self.plain_hello(self.lists_router, options=f"{self.options}+L") / block

    def send_hello(self, lists_router: bool | None = None) -> None:
        self.lists_router = self.lists_router if lists_router is None else lists_router
        self.is_silent, self.hello_sent_at = False, time.monotonic()
        self.send(self.hello())

    def send_bystander_hellos(self) -> None:
        self._bystander_hellos_sent_at = time.monotonic()
        designated = {"prio": 2, "router": BYSTANDERS[0].router_id, "backup": BYSTANDERS[1].router_id}
        claim = designated if self.bystanders_are_designated else {"prio": 0}
        for bystander in BYSTANDERS:
            self.send(self.plain_hello(True, intid=1, **claim), bystander)

    def send_description(self, flags: int, *lsas: Packet, lls: Packet | None = None, **fields: Any) -> None:
        """Send a Database Description. `lls` is a TLV for its LLS block."""
        defaults: dict[str, Any] = {
            "options": f"{self.options}+L" if lls else self.options,
            "mtu": self.mtu,
            "dbdescr": flags,
            "ddseq": self.sequence,
        }
        description = Description(lsaheaders=[header_of(lsa) for lsa in lsas], **defaults | fields)
        self.send(description / layers.Lls(tlvs=[lls]) if lls else description)

    def request(self, key: Key) -> None:
        self.send(Request(requests=[OSPFv3_LSReq_Item(type=key[0], id=key[1], adrouter=key[2])]))

    def flood(self, *lsas: Packet) -> None:
        self.lsdb |= {key_of(lsa): lsa for lsa in lsas}
        self.send(Update(lsalist=list(lsas)))

    def acknowledge(self, *lsas: Packet) -> None:
        self.send(Acknowledgment(lsaheaders=[header_of(lsa) for lsa in lsas]))

    def new_lsa(self, origin: str | None = None) -> Packet:
        """Build an LSA that cannot be in the router's LSDB yet, and that adds no route."""
        origin = origin or self.id
        if self.profile.is_space:
            validity = ValidityTlv(until=int((time.time() + LIFETIME_S) * 1000))
            return PrefixLsa(id=random_id(), adrouter=origin, tlvs=[validity])
        return OSPFv3_Intra_Area_Prefix_LSA(
            age=MAX_AGE - LIFETIME_S,
            id=random_id(),
            adrouter=origin,
            reflstype=ROUTER_LSA,
            refadrouter=origin,
            prefixlist=[],
        )

    def is_listed(self, hello: Packet) -> bool:
        return self.id in hello.neighbors

    def mark(self) -> None:
        """Discard the packets received so far, so that only later packets count as replies."""
        while self._receive(0):
            pass
        self._received, self.marked_at = [], time.monotonic()

    def received(self, layer: type[Packet], predicate: Predicate = match_any) -> Iterator[ReceivedPacket]:
        return (each for each in self._received if isinstance(each.body, layer) and predicate(each.body))

    def wait(
        self, layer: type[Packet], predicate: Predicate = match_any, within_s: float = 0, after: float = 0
    ) -> ReceivedPacket | None:
        """Return the first matching packet that was received after the mark and after the time `after`.

        Returns None if there is none within `within_s` plus `SLACK_S`.
        """
        deadline = time.monotonic() + within_s + SLACK_S
        while True:
            found = next((each for each in self.received(layer, predicate) if each.time >= after), None)
            if found or not self._step(deadline):
                return found

    def expect(
        self,
        what: str,
        layer: type[Packet],
        predicate: Predicate = match_any,
        within_s: float = 0,
        after: float = 0,
    ) -> ReceivedPacket:
        """Wait as `wait` does, with twice the slack, and raise `Failure` on a timeout. `what` names the packet."""
        if found := self.wait(layer, predicate, within_s + SLACK_S, after):
            return found
        raise Failure(f"waited {within_s + 2 * SLACK_S:g} s for {what}")

    def pause(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._step(deadline):
            pass

    def _step(self, deadline: float) -> bool:
        """Send the Hellos that are due and receive one frame. Return False once `deadline` has passed."""
        now = time.monotonic()
        for tester in self._testers:
            if not tester.is_silent and now >= tester.hello_sent_at + HELLO_S:
                tester.send_hello()
        if (
            self.profile is Profile.BROADCAST
            and self._router
            and now >= self._bystander_hellos_sent_at + HELLO_S
        ):
            self.send_bystander_hellos()
        self._receive(min(deadline - now, HELLO_S / 10))
        return now < deadline

    def _receive(self, within_s: float) -> bool:
        """Process one frame, and return whether one arrived within `within_s`."""
        if not (frame := self.port.receive(within_s)):
            return False
        headers, data = frame
        ip = headers[IPv6]
        is_multicast = ip.dst in (ALL_SPF_ROUTERS, ALL_D_ROUTERS)
        if receivers := [each for each in self._testers if is_multicast or ip.dst == each.identity.address]:
            packet = _decode_and_verify(ip, data)
            for tester in receivers:
                tester._process(headers, packet)
        return True

    def _process(self, headers: Packet, packet: Packet) -> None:
        ip, body = headers[IPv6], packet.payload
        if self._router is None and isinstance(body, Hello):
            self._router = Identity(packet.src, ip.src, headers.src)
        if self._router is None:
            return
        if packet.src != self._router.router_id:
            raise Failure(f"{self._router.router_id} and {packet.src} are both on the link; leave only one")
        self._received.append(ReceivedPacket(time.monotonic(), ip.dst, body))
        if isinstance(body, Description):
            self.mtu = body.mtu
            router_lsa_ids = (
                h.id for h in body.lsaheaders if (h.type, h.adrouter) == (ROUTER_LSA, packet.src)
            )
            self._router_lsa_id = next(router_lsa_ids, self._router_lsa_id)
            self.router_has_digests |= layers.LlsDigests in body
            self.lsdb |= {key_of(header): header for header in body.lsaheaders}
        elif isinstance(body, Update):
            self.lsdb |= {key_of(lsa): lsa for lsa in body.lsalist}
            if self.acknowledges and not self.is_silent:
                self.acknowledge(*body.lsalist)
        elif isinstance(body, layers.FloodingStatus) and not self.is_silent:
            self.send(layers.FloodingReply(sequence=body.sequence))


def _decode_and_verify(ip: Packet, data: bytes) -> Packet:
    try:
        packet = layers.dissect(data)
    except Malformed as error:
        raise Failure(f"a packet from {ip.src} is malformed: {error}") from None
    if not checksum_holds(data, ip.src, ip.dst):
        raise Failure(f"a packet from {ip.src} has a wrong checksum")
    return packet
