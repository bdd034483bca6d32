"""Digests of the LSAs that an interface floods, with which two neighbors compare their LSDBs.

docs/protocol/flooding.md gives the rules.
If a neighbor has stated the digest that we have now, it has held every LSA that we hold now, and so it needs none of
them. That is true however old its statement is, so LSAs that are in flight can only make digests differ.
"""

from collections.abc import Iterable, Sequence

from spaceospf.ospf.state.interfaces import Interface
from spaceospf.ospf.wire.lsa import LsaKey

_LSAS_PER_BUCKET, _MAX_BUCKETS = 16, 127
_DIGEST_BYTES, _LLS_BYTES = 8, 12


def total(interface: Interface) -> int:
    return interface.link_database.digest ^ interface.area.database.digest ^ interface.domain_database.digest


def bucket_count(interface: Interface) -> int:
    """How many buckets to compare. Their digests take at most a fortieth of the bytes of all headers."""
    lsas = sum(len(database.entries) for database in interface.databases)
    fitting = (interface.max_body_bytes - 2 * _LLS_BYTES) // _DIGEST_BYTES
    return max(1, min(lsas // _LSAS_PER_BUCKET, _MAX_BUCKETS, fitting))


def lls_bytes(count: int) -> int:
    """The size of an LLS block with this many digests."""
    return _LLS_BYTES + _DIGEST_BYTES * count


def of_buckets(interface: Interface, count: int) -> list[int]:
    """The bucket of an LSA is its Advertising Router modulo `count`."""
    if count == 1:
        return [total(interface)]
    digests = [0] * count
    for database in interface.databases:
        for key, entry in database.entries.items():
            digests[key.adv_router % count] ^= entry.digest
    return digests


def without_equal_buckets(
    interface: Interface, keys: Iterable[LsaKey], theirs: Sequence[int]
) -> dict[LsaKey, None]:
    count = len(theirs)
    differs = [a != b for a, b in zip(of_buckets(interface, count), theirs, strict=True)]
    return {key: None for key in keys if differs[key.adv_router % count]}
