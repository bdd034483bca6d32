"""The neighbor that the suite plays: what it says, and what it has heard."""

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
from spaceospf.conformance.layers.lsas import PrefixLsa, header_of
from spaceospf.conformance.layers.tlvs import LlsEpoch, LlsFlags, ValidityTlv
from spaceospf.conformance.suite.profiles import BYSTANDERS, DEAD_S, HELLO_S, SLACK_S, Identity, Profile
from spaceospf.conformance.suite.wire import Wire
from spaceospf.model.errors import Malformed

ALL_SPF_ROUTERS, ALL_D_ROUTERS = "ff02::5", "ff02::6"
MASTER, MORE, INIT = 1, 2, 4
OPENING = INIT | MORE | MASTER
MAX_AGE = 3600
ROUTER_LSA, SR_LSA = 0x2001, 0xBFF0
LIFETIME_S = 300
"""Of the LSAs that the tester makes up, so that they soon leave the router's database."""

Key = tuple[int, str, str]
Test = Callable[[Packet], object]


class Failure(Exception):
    """The router did not do what the case requires."""


class Heard(NamedTuple):
    time: float
    destination: str
    body: Packet


def key_of(lsa: Packet) -> Key:
    return lsa.type, lsa.id, lsa.adrouter


def is_opening(description: Packet) -> bool:
    return int(description.dbdescr) == OPENING and not description.lsaheaders


def anything(_: Packet) -> bool:
    return True


def fresh_id() -> str:
    return str(IPv4Address(random.randrange(1 << 24, 1 << 31)))


class Tester:
    """While it waits it repeats its last Hello and acknowledges updates, unless it `is_silent`.

    Only what was heard since the last `mark` counts as an answer.
    """

    def __init__(self, wire: Wire, profile: Profile, identity: Identity) -> None:
        self.wire, self.profile, self.identity, self.id = wire, profile, identity, identity.router_id
        self.interface_id = random.randrange(1, 1 << 31)
        self.options = "V6+E+R+DC" if profile.is_space else "V6+E+R"
        self.sequence, self.mtu = random.randrange(1 << 30), 1500
        self.is_silent, self.acknowledges, self.lists_router = True, True, False
        self.coordinates: Packet | None = None
        self.epoch_ms = int(time.time() * 1000)
        self.bystanders_hold_office = False
        self.promised: Packet | None = None
        self.greeted_at = self._bystanders_greeted_at = self.marked_at = time.monotonic()
        self._heard: list[Heard] = []
        self._router: Identity | None = None
        self._root_id = "0.0.0.0"

    @property
    def router(self) -> Identity:
        if self._router is None:
            raise Failure("the router has sent no Hello")
        return self._router

    @property
    def root_key(self) -> Key:
        """Of the LSA in which the router describes itself."""
        return SR_LSA if self.profile.is_space else ROUTER_LSA, self._root_id, self.router.router_id

    def send(self, body: Packet, sender: Identity | None = None, **header: Any) -> None:
        """To the destination of RFC 2328 8.1."""
        sender = sender or self.identity
        is_unicast = self._router and (
            self.profile is Profile.DIRECTED
            or not (isinstance(body, Hello) or self.profile is Profile.POINT_TO_POINT)
        )
        mac, address = (
            (self.router.mac, self.router.address) if is_unicast else ("33:33:00:00:00:05", ALL_SPF_ROUTERS)
        )
        below = Ether(src=sender.mac, dst=mac) / IPv6(
            src=sender.address, dst=address, nh=layers.PROTOCOL, hlim=1, tc=0xC0
        )
        self.wire.send(below / Ospf(**{"src": sender.router_id, "area": self.profile.area, **header}) / body)

    def plain_hello(self, lists_router: bool, **fields: Any) -> Packet:
        usual: dict[str, Any] = {
            "intid": self.interface_id,
            "options": self.options,
            "hellointerval": HELLO_S,
            "deadinterval": DEAD_S,
            "neighbors": [self.router.router_id] if lists_router else [],
        }
        return Hello(**usual | fields)

    def hello(self, *tlvs: Packet) -> Packet:
        if not self.profile.is_space:
            return self.plain_hello(self.lists_router)
        epoch = [LlsEpoch(epoch=self.epoch_ms)] if self.profile is Profile.DIRECTED else []
        block = layers.Lls(tlvs=[LlsFlags(), self.coordinates, *epoch, *tlvs])
        return self.plain_hello(self.lists_router, options=f"{self.options}+L") / block

    def greet(self, lists_router: bool | None = None) -> None:
        self.lists_router = self.lists_router if lists_router is None else lists_router
        self.is_silent, self.greeted_at = False, time.monotonic()
        self.send(self.hello())

    def greet_as_bystanders(self) -> None:
        self._bystanders_greeted_at = time.monotonic()
        office = {"prio": 2, "router": BYSTANDERS[0].router_id, "backup": BYSTANDERS[1].router_id}
        claim = office if self.bystanders_hold_office else {"prio": 0}
        for bystander in BYSTANDERS:
            self.send(self.plain_hello(True, intid=1, **claim), bystander)

    def describe(self, flags: int, *lsas: Packet, **fields: Any) -> None:
        usual: dict[str, Any] = {
            "options": self.options,
            "mtu": self.mtu,
            "dbdescr": flags,
            "ddseq": self.sequence,
        }
        self.send(Description(lsaheaders=[header_of(lsa) for lsa in lsas], **usual | fields))

    def request(self, key: Key) -> None:
        self.send(Request(requests=[OSPFv3_LSReq_Item(type=key[0], id=key[1], adrouter=key[2])]))

    def flood(self, *lsas: Packet) -> None:
        self.send(Update(lsalist=list(lsas)))

    def acknowledge(self, *lsas: Packet) -> None:
        self.send(Acknowledgment(lsaheaders=[header_of(lsa) for lsa in lsas]))

    def new_lsa(self, origin: str | None = None) -> Packet:
        """One that the router cannot hold yet, and that adds no route."""
        origin = origin or self.id
        if self.profile.is_space:
            validity = ValidityTlv(until=int((time.time() + LIFETIME_S) * 1000))
            return PrefixLsa(id=fresh_id(), adrouter=origin, tlvs=[validity])
        return OSPFv3_Intra_Area_Prefix_LSA(
            age=MAX_AGE - LIFETIME_S,
            id=fresh_id(),
            adrouter=origin,
            reflstype=ROUTER_LSA,
            refadrouter=origin,
            prefixlist=[],
        )

    def is_listed(self, hello: Packet) -> bool:
        return self.id in hello.neighbors

    def mark(self) -> None:
        while self._listen(0):
            pass
        self._heard, self.marked_at = [], time.monotonic()

    def heard(self, layer: type[Packet], test: Test = anything) -> Iterator[Heard]:
        return (each for each in self._heard if isinstance(each.body, layer) and test(each.body))

    def wait(
        self, layer: type[Packet], test: Test = anything, within_s: float = 0, after: float = 0
    ) -> Heard | None:
        """The first such packet since the mark, and since `after`. It may take `within_s` and the slack."""
        deadline = time.monotonic() + within_s + SLACK_S
        while True:
            found = next((each for each in self.heard(layer, test) if each.time >= after), None)
            if found or not self._step(deadline):
                return found

    def expect(
        self, what: str, layer: type[Packet], test: Test = anything, within_s: float = 0, after: float = 0
    ) -> Heard:
        if found := self.wait(layer, test, within_s + SLACK_S, after):
            return found
        raise Failure(f"waited {within_s + 2 * SLACK_S:g} s for {what}")

    def pause(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._step(deadline):
            pass

    def _step(self, deadline: float) -> bool:
        now = time.monotonic()
        if not self.is_silent and now >= self.greeted_at + HELLO_S:
            self.greet()
        if (
            self.profile is Profile.BROADCAST
            and self._router
            and now >= self._bystanders_greeted_at + HELLO_S
        ):
            self.greet_as_bystanders()
        self._listen(min(deadline - now, HELLO_S / 10))
        return now < deadline

    def _listen(self, within_s: float) -> bool:
        """Returns whether a frame came."""
        if not (frame := self.wire.receive(within_s)):
            return False
        headers, data = frame
        ip = headers[IPv6]
        if ip.dst not in (ALL_SPF_ROUTERS, ALL_D_ROUTERS, self.identity.address):
            return True
        packet = _checked(ip, data)
        body = packet.payload
        if self._router is None and isinstance(body, Hello):
            self._router = Identity(packet.src, ip.src, headers.src)
        if self._router is None:
            return True
        if packet.src != self._router.router_id:
            raise Failure(f"{self._router.router_id} and {packet.src} are both on the link; leave only one")
        self._heard.append(Heard(time.monotonic(), ip.dst, body))
        if isinstance(body, Description):
            self.mtu = body.mtu
            roots = (h.id for h in body.lsaheaders if (h.type, h.adrouter) == (ROUTER_LSA, packet.src))
            self._root_id = next(roots, self._root_id)
        elif isinstance(body, Update) and self.acknowledges and not self.is_silent:
            self.acknowledge(*body.lsalist)
        return True


def _checked(ip: Packet, data: bytes) -> Packet:
    try:
        packet = layers.dissect(data)
    except Malformed as error:
        raise Failure(f"a packet from {ip.src} is malformed: {error}") from None
    if not checksum_holds(data, ip.src, ip.dst):
        raise Failure(f"a packet from {ip.src} has a wrong checksum")
    return packet
