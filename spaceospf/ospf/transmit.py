"""Encoding and sending packets (RFC 2328 8.1), and pacing them on slow links."""

from spaceospf.ospf import authentication
from spaceospf.ospf.state.instance import Datagram, InstanceState
from spaceospf.ospf.state.interfaces import Interface, Neighbor
from spaceospf.ospf.wire.packets import (
    ALL_SPF_ROUTERS,
    Body,
    DatabaseDescription,
    Hello,
    LinkStateRequest,
    Packet,
)

MAX_LINK_SHARE = 0.5
"""The part of a slow link's rate that OSPF may use."""

_PACED_BELOW_BPS = 1e6
_IPV6_BYTES = 40


def checksum_addresses(interface: Interface, source: str, destination: str) -> tuple[str | None, str]:
    """The addresses for the OSPF checksum. The source is None for an authenticated packet, which has no checksum.

    Over UDP they count as zero, because UDP checks them itself and they may be translated on the path.
    """
    if interface.keychain.trailer_bytes:
        return None, destination
    return ("::", "::") if interface.config.listen else (source, destination)


def encode(
    ospf: InstanceState, interface: Interface, body: Body, destination: str, lls: bytes = b""
) -> bytes:
    packet = Packet(ospf.id, interface.area.id, body, interface.config.instance, lls)
    return packet.encode(*checksum_addresses(interface, interface.address or "::", destination))


def send_encoded(ospf: InstanceState, interface: Interface, data: bytes, destination: str) -> None:
    """Sign a packet if the interface has keys, and put it in the outbox."""
    if interface.address is None or interface.is_standby:
        return
    if interface.keychain.trailer_bytes:
        source = "::" if interface.config.listen else interface.address
        if (signed := authentication.sign(ospf, interface, data, source)) is None:
            return
        data = signed
    ospf.outbox.append(Datagram(interface.name, destination, data))
    counters = ospf.log.counters
    counters["packets_sent"] += 1
    counters["bytes_sent"] += len(data)
    counters["hello_bytes_sent" if data[1] == Hello.TYPE else "flooding_bytes_sent"] += len(data)


def send(ospf: InstanceState, neighbor: Neighbor, body: Body) -> None:
    """Send a packet to one neighbor. On a point-to-point link its destination is AllSPFRouters."""
    config = neighbor.interface.config
    is_unicast = config.is_multipoint or config.is_broadcast or config.listen or neighbor.config.directed
    destination = neighbor.address if is_unicast and neighbor.address else ALL_SPF_ROUTERS
    packet, waiting = (
        (encode(ospf, neighbor.interface, body, destination), destination),
        neighbor.pacer.waiting,
    )
    # On a slow link a retransmission can be due before the first copy has left.
    if not (isinstance(body, DatabaseDescription | LinkStateRequest) and packet in waiting):
        waiting.append(packet)
    send_waiting(ospf, neighbor)


def send_waiting(ospf: InstanceState, neighbor: Neighbor) -> None:
    """Send as many waiting packets as the rate of the link allows."""
    pacer, now = neighbor.pacer, ospf.timers.now
    while pacer.waiting and pacer.busy_until <= now:
        data, destination = pacer.waiting.popleft()
        send_encoded(ospf, neighbor.interface, data, destination)
        charge(ospf, neighbor, len(data))
    if pacer.waiting:
        pacer.timer.start(pacer.busy_until)


def is_paced(neighbor: Neighbor) -> bool:
    return neighbor.link is not None and 0 < neighbor.link.rate_bps < _PACED_BELOW_BPS


def charge(ospf: InstanceState, neighbor: Neighbor, size: int) -> None:
    """Count a packet against the rate of a slow link."""
    if neighbor.link and is_paced(neighbor):
        busy_s = paced_s(neighbor, size + _IPV6_BYTES, neighbor.link.rate_bps)
        neighbor.pacer.busy_until = max(neighbor.pacer.busy_until, ospf.timers.now) + busy_s


def paced_s(neighbor: Neighbor, size: int, rate_bps: float) -> float:
    """How long `size` bytes take at OSPF's share of a rate. The areas that use the link share that equally."""
    areas = sum(neighbor.id in each.neighbors for each in neighbor.interface.on_same_device.values())
    return size * 8 * areas / (MAX_LINK_SHARE * max(1.0, rate_bps))
