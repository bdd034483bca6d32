"""The link-local signaling (LLS) blocks of a space Hello and of a Database Description.

docs/protocol/wire.md and docs/protocol/flooding.md give the layouts.
"""

import struct
from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass
from typing import Self

from spaceospf.model.errors import Malformed
from spaceospf.ospf.wire.fields import pack_ids, tlv, tlvs, unpack, unpack_all, unpack_ids
from spaceospf.ospf.wire.lsa_space import Coordinates, decode_coordinates
from spaceospf.ospf.wire.times import from_ms, to_ms

_LLS_FLAGS, _LLS_COORDINATES, _LLS_POLLED, _LLS_SLEEPING, _LLS_EPOCH, _LLS_SENT = range(32768, 32774)
_LLS_LEADS = 32774
_LLS_DIGESTS, _LLS_PART = 32784, 32785
# A private TLV starts with an enterprise number (RFC 5613 2.6). This is the one for documentation (RFC 5612).
_ENTERPRISE = (32473).to_bytes(4)
_DO_NOT_ADVERTISE = 0x1

_TIME = struct.Struct("!Q")
_WORD = struct.Struct("!I")
_LEAD = struct.Struct("!II")
_DIGEST = struct.Struct("!Q")
_PART = struct.Struct("!HH")
_MAX_LEAD_MS = 0xFFFFFFFF


@dataclass(frozen=True, slots=True)
class LlsBlock:
    """What a space Hello adds to a standard Hello.

    The neighbors in `polled` are asked to answer at once. Those in `sleeping` are listed in the Hello, but are in
    the state Sleeping. `epoch` is sent only on a directed link, and changes whenever the sender needs the whole LSDB
    again. `sent` is the time by the sender's clock. `leads` has the neighbors whose clocks are too far ahead of the
    sender's, each with that time in seconds.
    """

    coordinates: Coordinates | None
    do_not_advertise: bool = False
    polled: tuple[int, ...] = ()
    sleeping: tuple[int, ...] = ()
    epoch: float | None = None
    sent: float | None = None
    leads: tuple[tuple[int, float], ...] = ()

    def encode(self) -> bytes:
        values = {
            _LLS_FLAGS: _WORD.pack(_DO_NOT_ADVERTISE if self.do_not_advertise else 0),
            _LLS_COORDINATES: self.coordinates.encoded if self.coordinates else b"",
            _LLS_POLLED: pack_ids(self.polled),
            _LLS_SLEEPING: pack_ids(self.sleeping),
            _LLS_EPOCH: b"" if self.epoch is None else _TIME.pack(to_ms(self.epoch)),
            _LLS_SENT: b"" if self.sent is None else _TIME.pack(to_ms(self.sent)),
            _LLS_LEADS: b"".join(_LEAD.pack(n, min(to_ms(lead_s), _MAX_LEAD_MS)) for n, lead_s in self.leads),
        }
        return b"".join(tlv(kind, _ENTERPRISE + value) for kind, value in values.items() if value)

    @classmethod
    def decode(cls, data: bytes, decoded: MutableMapping[bytes, Coordinates] | None = None) -> Self | None:
        """Returns None if the block is not from a space Hello.

        Every Hello repeats the coordinates, so the caller can supply `decoded` as a cache for them.
        """
        values = {kind: value[4:] for kind, value in tlvs(data) if value[:4] == _ENTERPRISE}
        if _LLS_FLAGS not in values:
            return None
        coordinates = None
        if (encoded := values.get(_LLS_COORDINATES)) is not None:
            decoded = {} if decoded is None else decoded
            coordinates = decoded.get(encoded) or decoded.setdefault(encoded, decode_coordinates(encoded))
        epoch, sent = (
            from_ms(unpack(_TIME, values[kind])[0]) if kind in values else None
            for kind in (_LLS_EPOCH, _LLS_SENT)
        )
        return cls(
            coordinates,
            bool(unpack(_WORD, values[_LLS_FLAGS])[0] & _DO_NOT_ADVERTISE),
            unpack_ids(values.get(_LLS_POLLED, b"")),
            unpack_ids(values.get(_LLS_SLEEPING, b"")),
            epoch,
            sent,
            tuple([(n, lead_ms / 1000) for n, lead_ms in unpack_all(_LEAD, values.get(_LLS_LEADS, b""))]),
        )


@dataclass(frozen=True, slots=True)
class DescriptionLls:
    """What a Database Description adds on a space interface.

    `digests` has one digest for each bucket of the sender's LSAs. A description that is sent in several packets
    has `parts` of them, and `part` counts them from 0.
    """

    digests: Sequence[int] = ()
    part: int = 0
    parts: int = 1

    def encode(self) -> bytes:
        values = {
            _LLS_DIGESTS: b"".join(map(_DIGEST.pack, self.digests)),
            _LLS_PART: _PART.pack(self.part, self.parts) if self.parts > 1 else b"",
        }
        return b"".join(tlv(kind, _ENTERPRISE + value) for kind, value in values.items() if value)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        values = {kind: value[4:] for kind, value in tlvs(data) if value[:4] == _ENTERPRISE}
        part, parts = unpack(_PART, values[_LLS_PART]) if _LLS_PART in values else (0, 1)
        if part >= parts:
            raise Malformed(f"it is part {part} of a Database Description that has {parts}")
        return cls([digest for (digest,) in unpack_all(_DIGEST, values.get(_LLS_DIGESTS, b""))], part, parts)
