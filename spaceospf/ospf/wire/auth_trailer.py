"""The authentication trailer (RFC 7166 4)."""

import hashlib
import hmac
import struct
from typing import Literal, NamedTuple

from spaceospf.ospf.wire.fields import pack_address

Algorithm = Literal["hmac-sha-1", "hmac-sha-256", "hmac-sha-384", "hmac-sha-512"]
Dialect = Literal["rfc", "bird", "frr"]

HEAD = struct.Struct("!HH2xHQ")
HMAC = 1

_APAD = bytes.fromhex("878fe1f3")


class Trailer(NamedTuple):
    key_id: int
    sequence: int
    digest: bytes
    type: int = HMAC

    @property
    def head(self) -> bytes:
        """The fixed part of the trailer, which comes before the digest."""
        return HEAD.pack(self.type, HEAD.size + len(self.digest), self.key_id, self.sequence)

    @classmethod
    def decode(cls, data: bytes) -> "Trailer | None":
        """Return None unless `data` is exactly one trailer."""
        if len(data) < HEAD.size:
            return None
        kind, length, key_id, sequence = HEAD.unpack_from(data)
        return cls(key_id, sequence, data[HEAD.size :], kind) if length == len(data) else None


class Signer:
    """Computes the HMAC of a packet. It never exposes its key."""

    def __init__(self, secret: bytes, algorithm: Algorithm, dialect: Dialect = "rfc") -> None:
        self._hash = algorithm.removeprefix("hmac-").replace("-", "")
        self.length = hashlib.new(self._hash).digest_size
        # Two implementations differ from the RFC. FRR 8 appends the Cryptographic Protocol ID in host byte order.
        # BIRD 2 does not hash a long key first, but passes it to HMAC as it is.
        key = secret + (b"\x01\x00" if dialect == "frr" else b"\x00\x01")
        self._key = (
            hashlib.new(self._hash, key).digest() if len(key) > self.length and dialect != "bird" else key
        )

    def digest(self, signed: bytes, source: str) -> bytes:
        """Return the HMAC of `signed`: the packet, its LLS block and the trailer's fixed part (RFC 7166 4.5)."""
        return hmac.digest(
            self._key, signed + pack_address(source) + _APAD * (self.length // 4 - 4), self._hash
        )
