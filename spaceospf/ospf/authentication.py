"""One interface's keys: signing, checking, and protection from replay (RFC 7166 3, 4.6)."""

from __future__ import annotations

import hmac
from collections.abc import Sequence
from typing import TYPE_CHECKING

from spaceospf.ospf.config import KeyConfig
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.graceful_restart import CryptoSequence
from spaceospf.ospf.wire import packets
from spaceospf.ospf.wire.auth_trailer import HEAD, HMAC, Signer, Trailer

if TYPE_CHECKING:
    from spaceospf.ospf.interface import Interface

_MAX_SEQUENCES = 16384
_WITH_OPTIONS = (packets.Hello.TYPE, packets.DatabaseDescription.TYPE)


class Authenticator:
    """`overhead` is the most that a trailer adds to a packet, and 0 without keys."""

    def __init__(self, interface: Interface) -> None:
        self._interface, self._router = interface, interface.router
        self._sequences = {
            (router_id, kind): number
            for device, area, router_id, kind, number in self._router.restart.heard
            if (device, area) == (interface.name, interface.area.id)
        }
        self.set_keys(interface.config.key)

    def heard(self) -> list[CryptoSequence]:
        place = (self._interface.name, self._interface.area.id)
        return [CryptoSequence(*place, *key, number) for key, number in self._sequences.items()]

    def set_keys(self, keys: Sequence[KeyConfig]) -> None:
        newest_first = sorted(keys, key=lambda key: (key.send_from or 0, key.id), reverse=True)
        self._keys = {key.id: (key, Signer(key.material, key.algorithm, key.dialect)) for key in newest_first}
        self.overhead = max((HEAD.size + signer.length for _, signer in self._keys.values()), default=0)

    @property
    def sending_key(self) -> int | None:
        now = self._router.timers.now
        return next((key.id for key, _ in self._keys.values() if key.sends_at(now)), None)

    def sign(self, data: bytes, source: str) -> bytes | None:
        """None if every key has expired: a packet must not then go out bare."""
        key_id, router = self.sending_key, self._router
        if key_id is None:
            router.log.drop(
                "auth_no_key", f"a packet to send on {self._interface.name}: no key is valid for sending now"
            )
            return None
        signer = self._keys[key_id][1]
        router.sequence += 1
        signed = data + Trailer(key_id, router.sequence, bytes(signer.length)).head
        return signed + signer.digest(signed, source)

    def check(self, data: bytes, source: str, signed_source: str) -> bytes | None:
        """The packet without its trailer, or None if it is to be dropped. Raises `Malformed`."""
        end, router_id = packets.end_of_signalling(data), int.from_bytes(data[4:8])
        trailer = Trailer.decode(data[end:])
        key, signer = self._keys.get(trailer.key_id, (None, None)) if trailer else (None, None)
        if trailer is None:
            kind, why = "missing", "it has no authentication trailer"
        elif data[1] in _WITH_OPTIONS and not packets.options_of(data) & packets.OPTION_AT:
            kind, why = "missing", "its options do not have the AT bit"
        elif not (key and signer and key.accepts_at(self._router.timers.now)):
            kind, why = "unknown_key", f"its key, {trailer.key_id}, is not one that we accept now"
        elif trailer.type != HMAC or not hmac.compare_digest(
            trailer.digest, signer.digest(data[: end + HEAD.size], signed_source)
        ):
            kind, why = (
                "wrong_digest",
                f"its digest is wrong; compare the secret, algorithm and dialect of key {key.id}",
            )
        elif trailer.sequence <= self._sequences.get((router_id, data[1]), -1) and not self._may_start_over(
            router_id
        ):
            kind, why = "replayed", "its sequence number has been used"
        else:
            if len(self._sequences) >= _MAX_SEQUENCES and (router_id, data[1]) not in self._sequences:
                del self._sequences[next(iter(self._sequences))]
            self._sequences[router_id, data[1]] = trailer.sequence
            return data[:end]
        self._router.log.drop(f"auth_{kind}", f"a packet from {source} on {self._interface.name}: {why}")
        return None

    def _may_start_over(self, router_id: int) -> bool:
        """Stock routers can lose their count, so theirs is forgotten with the neighbor. Ours never is."""
        neighbor = self._interface.neighbors.get(router_id)
        if self._interface.config.is_space or (neighbor and neighbor.state is not NeighborState.DOWN):
            return False
        silent_since = neighbor.last_heard if neighbor else self._router.started
        if self._router.timers.now < silent_since + self._interface.greeter.dead_s:
            return False
        self._sequences = {key: number for key, number in self._sequences.items() if key[0] != router_id}
        return True
