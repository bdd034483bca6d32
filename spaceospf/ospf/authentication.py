"""Signing and verifying packets, with protection from replay (RFC 7166 3, 4.6)."""

import hmac

from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface
from spaceospf.ospf.wire import packets
from spaceospf.ospf.wire.auth_trailer import HEAD, HMAC, Trailer

_MAX_SEQUENCES = 16384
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


def verify(ospf: InstanceState, interface: Interface, data: bytes, source: str) -> bytes | None:
    """Return the packet without its trailer, or None if it must be dropped. Raises `Malformed`."""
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
    elif trailer.sequence <= keychain.sequences.get((router_id, packet_type), -1) and not _reset_if_dead(
        ospf, interface, router_id
    ):
        kind, why = "replayed", "its sequence number has been used"
    else:
        if len(keychain.sequences) >= _MAX_SEQUENCES and (router_id, packet_type) not in keychain.sequences:
            del keychain.sequences[next(iter(keychain.sequences))]
        keychain.sequences[router_id, packet_type] = trailer.sequence
        return data[:end]
    ospf.log.drop(f"auth_{kind}", f"a packet from {source} on {interface.name}: {why}")
    return None


def _reset_if_dead(ospf: InstanceState, interface: Interface, router_id: int) -> bool:
    """Forget the sequence numbers of a colony router that has been silent for a dead interval.

    Other implementations can lose their counter when they restart. A space router never does.
    """
    neighbor, keychain = interface.neighbors.get(router_id), interface.keychain
    if interface.config.is_space or (neighbor and neighbor.state is not NeighborState.DOWN):
        return False
    silent_since = neighbor.last_received if neighbor else ospf.started
    if ospf.timers.now < silent_since + interface.hello.dead_s:
        return False
    keychain.sequences = {
        (sender, kind): number for (sender, kind), number in keychain.sequences.items() if sender != router_id
    }
    return True
