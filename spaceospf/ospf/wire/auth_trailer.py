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

_PAD = bytes.fromhex("878fe1f3")


class Trailer(NamedTuple):
    key_id: int
    sequence: int
    digest: bytes
    type: int = HMAC

    @property
    def head(self) -> bytes:
        return HEAD.pack(self.type, HEAD.size + len(self.digest), self.key_id, self.sequence)

    @classmethod
    def decode(cls, data: bytes) -> "Trailer | None":
        if len(data) < HEAD.size:
            return None
        kind, length, key_id, sequence = HEAD.unpack_from(data)
        return cls(key_id, sequence, data[HEAD.size :], kind) if length == len(data) else None


class Signer:
    """Holds a key, and never shows it."""

    def __init__(self, secret: bytes, algorithm: Algorithm, dialect: Dialect = "rfc") -> None:
        self._hash = algorithm.removeprefix("hmac-").replace("-", "")
        self.length = hashlib.new(self._hash).digest_size
        # FRR 8 appends the protocol's ID in the host's byte order. BIRD 2 leaves a long key to HMAC to shorten.
        key = secret + (b"\x01\x00" if dialect == "frr" else b"\x00\x01")
        self._key = (
            hashlib.new(self._hash, key).digest() if len(key) > self.length and dialect != "bird" else key
        )

    def digest(self, signed: bytes, source: str) -> bytes:
        """`signed` is the packet, its LLS block and the trailer's head (4.5)."""
        return hmac.digest(
            self._key, signed + pack_address(source) + _PAD * (self.length // 4 - 4), self._hash
        )
