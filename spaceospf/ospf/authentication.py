"""Signing and verifying packets, with protection from replay (RFC 7166 3, 4.6)."""

import hmac

from spaceospf.model.errors import Malformed
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface
from spaceospf.ospf.state.procedures import PacketSequence
from spaceospf.ospf.wire import packets
from spaceospf.ospf.wire.auth_trailer import HEAD, HMAC, Trailer

_TYPES_WITH_OPTIONS = (packets.Hello.TYPE, packets.DatabaseDescription.TYPE)


def sign(ospf: InstanceState, interface: Interface, data: bytes, source: str) -> bytes | None:
    """Append a trailer. Returns None if no key is valid, because the packet must not be sent unsigned."""
    key_id = interface.keychain.sending_key(ospf.timers.now)
    if key_id is None:
        ospf.log.drop("auth_no_key", f"a packet to send on {interface.name}: no key is valid for sending now")
        return None
    _, signer = interface.keychain.keys[key_id]
    ospf.crypto_sequence += 1
    signed = data + Trailer(key_id, ospf.crypto_sequence, bytes(signer.length)).head
    return signed + signer.digest(signed, source)


def verify(
    ospf: InstanceState, interface: Interface, data: bytes, source: str
) -> tuple[bytes, PacketSequence] | None:
    """Check the digest. Return the packet without its trailer and its number, or None if it must be dropped.

    Raises `Malformed`.
    """
    if not interface.keychain.trailer_bytes:
        raise Malformed("it is authenticated, and this interface has no key; add an [[interface.key]]")
    keychain, signed_source = interface.keychain, "::" if interface.config.listen else source
    end, router_id = packets.end_of_lls(data), int.from_bytes(data[4:8])
    trailer, packet_type = Trailer.decode(data[end:]), data[1]
    key, signer = keychain.keys.get(trailer.key_id, (None, None)) if trailer else (None, None)
    if trailer is None:
        kind, why = "missing", "it has no authentication trailer"
    elif packet_type in _TYPES_WITH_OPTIONS and not packets.options_of(data) & packets.OPTION_AT:
        kind, why = "missing", "its options do not have the AT bit"
    elif not (key and signer and key.accepts_at(ospf.timers.now)):
        kind, why = "unknown_key", f"its key, {trailer.key_id}, is not one that we accept now"
    elif trailer.type != HMAC or not hmac.compare_digest(
        trailer.digest, signer.digest(data[: end + HEAD.size], signed_source)
    ):
        kind = "wrong_digest"
        why = f"its digest is wrong; compare the secret, algorithm and dialect of key {key.id}"
    else:
        return data[:end], PacketSequence(router_id, packet_type, trailer.sequence)
    _drop(ospf, interface, source, kind, why)
    return None


def is_replay(
    ospf: InstanceState, interface: Interface, sequence: PacketSequence | None, source: str
) -> bool:
    """Whether a packet must be dropped for its number. Only `Keychain.accept` changes the numbers that we hold."""
    if not (sequence and interface.keychain.is_used(sequence)) or _may_start_again(
        ospf, interface, sequence.router_id
    ):
        return False
    _drop(ospf, interface, source, "replayed", "its sequence number has been used")
    return True


def _drop(ospf: InstanceState, interface: Interface, source: str, kind: str, why: str) -> None:
    ospf.log.drop(f"auth_{kind}", f"a packet from {source} on {interface.name}: {why}")


def _may_start_again(ospf: InstanceState, interface: Interface, router_id: int) -> bool:
    """Whether this is a colony router that has been silent for a dead interval.

    Other implementations can lose their counter when they restart. A space router never does.
    """
    neighbor = interface.neighbors.get(router_id)
    if (
        interface.config.is_space
        or router_id == ospf.id
        or (neighbor and neighbor.state is not NeighborState.DOWN)
    ):
        return False
    silent_since = neighbor.last_received if neighbor else ospf.started
    return ospf.timers.now >= silent_since + interface.hello.dead_s
