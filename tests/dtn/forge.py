"""Builds bundles from the text of RFC 9171, with pyd3tn's CRCs and without our codec."""

import cbor2
from pyd3tn.crc import crc16_x25, crc32_c

from tests.dtn.net import START

CREATED_MS = int((START - 946684800) * 1000)


def ipn(*numbers):
    return [2, list(numbers)]


NONE = [1, 0]


def sealed(fields, crc_type):
    if not crc_type:
        return cbor2.dumps(fields)
    blank = cbor2.dumps([*fields, bytes(2 * crc_type)])
    return cbor2.dumps([*fields, (crc16_x25, crc32_c)[crc_type - 1](blank).to_bytes(2 * crc_type)])


def block(kind, number, value, flags=0, crc_type=0):
    return sealed(
        [kind, number, flags, crc_type, value if isinstance(value, bytes) else cbor2.dumps(value)], crc_type
    )


def forge(
    to,
    payload=b"hello",
    *blocks,
    source=None,
    flags=0,
    created=CREATED_MS,
    sequence=0,
    lifetime=3_600_000,
    extent=(),
    report_to=NONE,
    crc_type=2,
):
    fields = [
        7,
        flags | bool(extent),
        crc_type,
        to,
        source or ipn(9, 1),
        report_to,
        [created, sequence],
        lifetime,
        *extent,
    ]
    return b"".join([b"\x9f", sealed(fields, crc_type), *blocks, block(1, 1, payload, 0, crc_type), b"\xff"])
