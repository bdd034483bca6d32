"""The abstract security block (RFC 9172 3.6), which is the data of both the BIB and the BCB."""

from typing import Any, NamedTuple, Self

from spaceospf.dtn.wire import cbor
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import Malformed

PRIMARY = 0
"""The number that stands for the primary block in a list of targets."""

_HAS_PARAMETERS = 0x1

Values = dict[int, Any]
"""Security context parameters, or the security results of one target, by ID."""


class SecurityBlock(NamedTuple):
    """`results` has an entry for each security target, by block number."""

    context: int
    source: Eid
    parameters: Values
    results: dict[int, Values]

    @property
    def targets(self) -> list[int]:
        return list(self.results)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        items, offset = list[Any](), 0
        while offset < len(data) and len(items) <= 6:
            value, encoded = cbor.read(data, offset)
            items.append(value)
            offset += len(encoded)
        if len(items) < 5 or not cbor.unsigned(items[2]) or len(items) != 5 + (items[2] & _HAS_PARAMETERS):
            raise Malformed("it has the wrong number of fields")
        targets, context, flags, source, *_, results = items
        if (
            type(targets) is not list
            or not cbor.unsigned(*targets)
            or not 0 < len(targets) == len(set(targets))
        ):
            raise Malformed("its targets are not a list of different block numbers")
        # Context IDs below zero are for local use (RFC 9172 11.3).
        if type(context) is not int or type(results) is not list or len(results) != len(targets):
            raise Malformed("it does not have a context ID, and results for each target")
        return cls(
            context,
            Eid.decode(source),
            _decode_values(items[4]) if flags & _HAS_PARAMETERS else {},
            dict(zip(targets, map(_decode_values, results), strict=True)),
        )

    def encode(self) -> bytes:
        parameters = [_encode_values(self.parameters)] if self.parameters else []
        results = [_encode_values(values) for values in self.results.values()]
        flags = _HAS_PARAMETERS if parameters else 0
        items = [self.targets, self.context, flags, self.source.encode(), *parameters, results]
        return b"".join(map(cbor.write, items))


def _decode_values(pairs: Any) -> Values:
    if type(pairs) is list and all(type(p) is list and len(p) == 2 and cbor.unsigned(p[0]) for p in pairs):
        values = dict(pairs)
        if len(values) == len(pairs):
            return values
    raise Malformed("its parameters or results are not pairs of a unique ID and a value")


def _encode_values(values: Values) -> list[list[Any]]:
    return [list(pair) for pair in values.items()]
