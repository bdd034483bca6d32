"""An interface and its Neighboring Routers list (RFC 2328 9; Space OSPF II.D.1)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from spaceospf.model.areas import label
from spaceospf.model.errors import Malformed
from spaceospf.model.ids import RouterId, dotted
from spaceospf.ospf.authentication import Authenticator
from spaceospf.ospf.config import InterfaceConfig, NeighborConfig
from spaceospf.ospf.dr_election import Election
from spaceospf.ospf.flooding_broadcast import Multicast
from spaceospf.ospf.fsm import AWAKE, InterfaceEvent, NeighborEvent, NeighborState
from spaceospf.ospf.hearing import Hearing
from spaceospf.ospf.hello import Greeter
from spaceospf.ospf.lsdb import Lsdb, LsdbEntry
from spaceospf.ospf.neighbor import Neighbor
from spaceospf.ospf.wire import lsa, packets
from spaceospf.ospf.wire.packets import Body, Packet

if TYPE_CHECKING:
    from spaceospf.ospf.area import Area

MAX_LEARNED_NEIGHBORS = 1024
_IPV6_AND_UDP_BYTES = 48


class Datagram(NamedTuple):
    """`destination` is AllSPFRouters, or a neighbor's address as the shell gave it."""

    interface: str
    destination: str
    data: bytes


class Interface:
    """`address` is None while the interface is down. Over UDP it is only a label."""

    def __init__(self, area: Area, config: InterfaceConfig, interface_id: int) -> None:
        self.area, self.router, self.config, self.id = area, area.router, config, interface_id
        self.name = config.name
        self.address: str | None = None
        self.mtu = 1280
        self.prefixes: tuple[str, ...] = ()
        self.addresses: tuple[str, ...] = ()
        self.authenticator = Authenticator(self)
        self.election = Election(self)
        self.multicast = Multicast(self) if config.is_broadcast else None
        self.link_database = Lsdb(self.router, area.MIN_LS_INTERVAL_S)
        if config.is_broadcast:
            self.link_database.on_change = area.advertise  # A designated router repeats the others' prefixes.
        domain = self.router.space_database if config.is_space else self.router.external_database
        self.databases = [self.link_database, area.database, domain]
        for database in self.databases:
            database.interfaces.append(self)
        self.greeter, self.hearing = Greeter(self), Hearing(self)
        self.not_down: dict[int, Neighbor] = {}
        self._only_directed = bool(config.neighbor) and all(entry.directed for entry in config.neighbor)
        self.neighbors = {int(entry.router_id): Neighbor(self, entry) for entry in config.neighbor}

    def __str__(self) -> str:
        return (
            f"{self.name} in {label(self.area.id)}" if len(self.router.devices[self.name]) > 1 else self.name
        )

    @property
    def options(self) -> int:
        return self.area.options | packets.OPTION_AT * bool(self.authenticator.overhead)

    @property
    def multicasts(self) -> bool:
        start, end = self.config.membership
        return (
            start <= self.router.timers.now < end
            and not self.config.passive
            and not (self._only_directed and len(self.neighbors) == len(self.config.neighbor))
        )

    def neighbor_changed(self, neighbor: Neighbor) -> None:
        if neighbor.state is NeighborState.DOWN:
            del self.not_down[neighbor.id]
        else:
            self.not_down[neighbor.id] = neighbor
        neighbor.greeter.neighbor_changed(neighbor)
        self.hearing.forget_hello(neighbor)

    def roles_changed(self) -> None:
        self.greeter.send()  # Ahead of any Database Description, which a neighbor would otherwise ignore.
        for neighbor in list(self.not_down.values()):
            neighbor.review_adjacency()
        self.area.advertise()

    @property
    def room(self) -> int:
        """The bytes that a packet's body may take."""
        return self.mtu - _IPV6_AND_UDP_BYTES - packets.HEADER.size - self.authenticator.overhead

    def up(self, address: str, mtu: int, prefixes: tuple[str, ...], addresses: tuple[str, ...] = ()) -> None:
        if self.address not in (None, address):
            self.down("its address changed")
        was_down, old_mtu, self.addresses = self.address is None, self.mtu, addresses
        self.address, self.mtu, self.prefixes = address, min(max(mtu, 1280), 65535), prefixes
        if was_down:
            self.router.log.info(f"interface {self} is up, at {address} with MTU {mtu}")
            self.election.up()
            self.greeter.send_soon()
            for neighbor in self.neighbors.values():
                if neighbor.link:
                    neighbor.link.interface_up()
        elif self.mtu != old_mtu:
            why = f"our MTU has changed from {old_mtu} to {self.mtu}"
            self.router.log.warning(f"interface {self}: {why}")
            self.router.log.counters["mtu_changes"] += 1
            for neighbor in list(self.not_down.values()):
                neighbor.resynchronise(why)  # Only an exchange compares the two ends' MTUs.
        self._advertise()

    def down(self, reason: str) -> None:
        if self.address is None:
            return
        self.address = None
        self.router.log.warning(f"interface {self} is down: {reason}")
        for neighbor in self.neighbors.values():
            neighbor.fire(NeighborEvent.KILL_NEIGHBOR, "the interface is down")
            if neighbor.link:
                neighbor.link.withdraw("the interface is down")
        self.election.fire(InterfaceEvent.DOWN)
        self._advertise()

    def _advertise(self) -> None:
        """Whether we are a border router is said in every colony area."""
        for area in self.router.areas.values():
            if area is self.area or area.KIND == self.area.KIND == "colony":
                area.advertise()

    def neighbor(self, router_id: int) -> Neighbor | None:
        """The entry for a router that was heard, which is added to the list if there is room."""
        if router_id in self.neighbors:
            return self.neighbors[router_id]
        return self.learn(NeighborConfig(router_id=RouterId(router_id)))

    def learn(self, config: NeighborConfig) -> Neighbor | None:
        router_id = int(config.router_id)
        if (elsewhere := self.area.links().get(router_id)) and elsewhere.neighbor.is_forgettable:
            elsewhere.neighbor.forget()
        if not (self.config.is_multipoint or self.config.is_broadcast) and any(
            n.state in AWAKE for n in self.neighbors.values()
        ):
            why = "a point-to-point interface has one neighbor"
        elif self.config.is_space and router_id in self.area.links():
            why = "it is already a neighbor on another interface of the area"
        elif (
            len(self.neighbors) >= len(self.config.neighbor) + MAX_LEARNED_NEIGHBORS and not self._make_room()
        ):
            why = f"{MAX_LEARNED_NEIGHBORS} neighbors have been learned already"
        else:
            self.neighbors[router_id] = learned = Neighbor(self, config)
            if learned.link:
                learned.link.predict_anew()
            return learned
        self.router.log.drop("too_many_neighbors", f"neighbor {dotted(router_id)} on {self.name}: {why}")
        return None

    def database_for(self, lsa_type: int) -> Lsdb | None:
        """RFC 5340 4.5.1: an unknown type without the U bit stays on its link. None for the reserved scope."""
        scope = lsa_type & lsa.SCOPE_MASK
        if scope == lsa.SCOPE_MASK:
            return None
        if scope == lsa.LINK_SCOPE or not (lsa_type & lsa.U_BIT or lsa_type in lsa.TYPE_NAMES):
            return self.link_database
        return self.area.database if scope == lsa.AREA_SCOPE else self.databases[-1]

    def entry(self, key: lsa.LsaKey) -> LsdbEntry | None:
        database = self.database_for(key[0])
        return database.entries.get(key) if database else None

    def encode(self, body: Body, destination: str, lls: bytes = b"") -> bytes:
        packet = Packet(self.router.id, self.area.id, body, self.config.instance, lls)
        return packet.encode(*self._checksummed(self.address or "::", destination))

    def authenticate(self, data: bytes, source: str) -> bytes | None:
        """The packet without its trailer, or None if it is to be dropped. Raises `Malformed`."""
        if self.authenticator.overhead:
            return self.authenticator.check(data, source, "::" if self.config.listen else source)
        return data

    def decode(self, data: bytes, source: str, destination: str) -> Packet:
        if not self.authenticator.overhead and packets.options_of(data) & packets.OPTION_AT:
            raise Malformed("it is authenticated, and this interface has no key; add an [[interface.key]]")
        return Packet.decode(data, *self._checksummed(source, destination))

    def send_encoded(self, data: bytes, destination: str) -> None:
        if self.address is None:
            return
        if self.authenticator.overhead:
            if (
                signed := self.authenticator.sign(data, "::" if self.config.listen else self.address)
            ) is None:
                return
            data = signed
        self.router.outbox.append(Datagram(self.name, destination, data))
        counters = self.router.log.counters
        counters["packets_sent"] += 1
        counters["bytes_sent"] += len(data)
        counters["hello_bytes_sent" if data[1] == packets.Hello.TYPE else "flooding_bytes_sent"] += len(data)

    def _checksummed(self, source: str, destination: str) -> tuple[str | None, str]:
        """UDP checks its own addresses, which may be translated on the way, so there we count them as zero."""
        if self.authenticator.overhead:
            return None, destination
        return ("::", "::") if self.config.listen else (source, destination)

    def _make_room(self) -> bool:
        """Forget the learned neighbor that has been silent longest, if it is Down."""
        learned = [neighbor for neighbor in self.neighbors.values() if neighbor.is_forgettable]
        if learned:
            min(learned, key=lambda neighbor: neighbor.last_heard).forget()
        return bool(learned)
