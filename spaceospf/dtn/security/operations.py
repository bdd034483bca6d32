"""Adds, checks and removes the security operations of one bundle (RFC 9172 3.7 to 3.9, 5.1)."""

import hmac
from collections.abc import Callable, Collection, Sequence
from itertools import count

from spaceospf.dtn.security import contexts
from spaceospf.dtn.security.contexts import (
    CONTEXT_IDS,
    RESULT,
    TAG_BYTES,
    Header,
    MemorySink,
    Parameters,
    SecurityError,
    Sink,
)
from spaceospf.dtn.wire.admin import Reason
from spaceospf.dtn.wire.blocks import CONFIDENTIALITY, INTEGRITY, ExtensionBlocks
from spaceospf.dtn.wire.bundle import (
    CRC_16,
    CRC_32C,
    NO_CRC,
    PAYLOAD,
    Block,
    Bundle,
    Primary,
    StoredBlock,
    payload_block,
)
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.security import PRIMARY, SecurityBlock, Values
from spaceospf.dtn.wire.stored import Data, view
from spaceospf.model.errors import Malformed
from spaceospf.model.steps import Steps

SECURITY_TYPES = (INTEGRITY, CONFIDENTIALITY)
BLOCK_NAMES = {INTEGRITY: "BIB", CONFIDENTIALITY: "BCB"}
MAX_OPERATIONS = 16
"""The most operations of one service in a bundle. It bounds the work that a forged bundle can cause."""


class SecuredBundle:
    """A working copy of a bundle. Its methods raise `SecurityError`.

    `blocks` holds the canonical blocks by number. `open_sink` gives the place for a new payload.
    """

    def __init__(self, bundle: Bundle, open_sink: Callable[[], Sink] = MemorySink) -> None:
        self.primary, self._open_sink = bundle.primary, open_sink
        self.blocks: dict[int, Block | StoredBlock] = {
            b.number: b for b in (*bundle.extensions, bundle.payload)
        }

    @property
    def bundle(self) -> Bundle:
        extensions = [b for b in self.blocks.values() if b.number != PAYLOAD and isinstance(b, Block)]
        return Bundle(self.primary, tuple(extensions), self.blocks[PAYLOAD])

    def numbers_of(self, types: Collection[int]) -> list[int]:
        numbers = [number for number, block in self.blocks.items() if block.type in types]
        return [PRIMARY, *numbers] if PRIMARY in types else numbers

    def free_number(self) -> int:
        return next(number for number in count(2) if number not in self.blocks)

    def security_blocks(self, kind: int) -> dict[int, SecurityBlock]:
        """Return the BCBs, or the BIBs that are not encrypted, by number. Each must have allowed targets."""
        encrypted = self.targets(CONFIDENTIALITY) if kind == INTEGRITY else set()
        found, seen = {}, set[int]()
        for number in self.numbers_of([kind]):
            if number in encrypted:
                continue
            name = f"{BLOCK_NAMES[kind]} {number}"
            try:
                found[number] = block = SecurityBlock.decode(bytes(self.blocks[number].data))
            except Malformed as error:
                raise SecurityError(Reason.UNKNOWN_SECURITY, f"{name} does not decode: {error}") from None
            for target in block.targets:
                if target in seen or not self._may_target(kind, target):
                    raise SecurityError(
                        Reason.CONFLICTING_SECURITY, f"{name} may not have block {target} as a target"
                    )
                seen.add(target)
            if len(seen) > MAX_OPERATIONS:
                raise SecurityError(
                    Reason.CONFLICTING_SECURITY, f"it has over {MAX_OPERATIONS} security targets"
                )
        return found

    def targets(self, kind: int) -> set[int]:
        return {target for block in self.security_blocks(kind).values() for target in block.targets}

    def _may_target(self, kind: int, target: int) -> bool:
        if target == PRIMARY:
            return kind == INTEGRITY
        if target not in self.blocks:
            return self.primary.offset > 0  # Only the first fragment has all the blocks.
        return self.blocks[target].type not in (kind, CONFIDENTIALITY)

    # The security source.

    def sign(
        self, header: Header, source: Eid, parameters: Parameters, key: bytes, targets: Sequence[int]
    ) -> Steps[None]:
        """Add a BIB, and remove the CRCs of its targets (RFC 9173 3.8.1)."""
        # Another security block may depend on the primary block as it is.
        if PRIMARY in targets and not self.numbers_of(SECURITY_TYPES):
            self.primary = self.primary.as_whole(NO_CRC)
        results = {}
        for target in targets:
            results[target] = {RESULT: (yield from self._hmac(header, parameters, key, target))}
            if target != PRIMARY:
                self._set_data(target, self.blocks[target].data, NO_CRC)
        self._add(header, source, parameters, results)

    def encrypt(
        self, header: Header, source: Eid, parameters: Parameters, key: bytes, targets: Sequence[int]
    ) -> Steps[None]:
        """Add a BCB. All its targets share one key and IV, so more than one target is not safe (RFC 9173 4.6)."""
        results = {}
        for target in targets:
            aad, sink = parameters.scope_data(self.primary, self._header(target), header), self._sink(target)
            tag = yield from contexts.encrypt(parameters, key, aad, self.blocks[target].data, sink)
            results[target] = {RESULT: tag}
            self._set_data(target, sink.finish(), NO_CRC)
        self._add(header, source, parameters, results)

    def bibs_to_encrypt(self, targets: Collection[int]) -> list[int]:
        """Return the BIBs that must be encrypted with `targets`, after splitting any that has others too (3.9).

        A BIB whose results may depend on its own number is encrypted whole, because a split would spoil them.
        """
        numbers = []
        for number, bib in self.security_blocks(INTEGRITY).items():
            shared = {target: values for target, values in bib.results.items() if target in targets}
            if len(bib.results) > len(shared) > 0 and _can_split(bib):
                _, _, flags, crc_type, *_ = self.blocks[number]
                others = {target: values for target, values in bib.results.items() if target not in shared}
                self._set_data(number, bib._replace(results=others).encode(), crc_type)
                new = self.free_number()
                self.blocks[new] = Block.of(
                    INTEGRITY, new, flags, crc_type, bib._replace(results=shared).encode()
                )
                numbers.append(new)
            elif shared:
                numbers.append(number)
        return numbers

    def _add(self, header: Header, source: Eid, parameters: Parameters, results: dict[int, Values]) -> None:
        """Put a new block after the other security blocks, and before the rest."""
        data = SecurityBlock(CONTEXT_IDS[header[0]], source, parameters.encode(), results).encode()
        first = {number: self.blocks[number] for number in self.numbers_of(SECURITY_TYPES)}
        self.blocks = first | {header[1]: Block.of(*header, self.primary.crc_type, data)} | self.blocks

    # The security verifier and acceptor.

    def usable_keys(
        self, number: int, block: SecurityBlock, keys: Sequence[bytes]
    ) -> tuple[Parameters, list[bytes]]:
        parameters = Parameters.of(self.blocks[number].type, block)
        if not (usable := parameters.usable_keys(keys)):
            name = BLOCK_NAMES[parameters.kind]
            raise SecurityError(Reason.FAILED_SECURITY, f"no key fits {name} {number} of {block.source}")
        return parameters, usable

    def verify(self, number: int, bib: SecurityBlock, keys: Sequence[bytes]) -> Steps[None]:
        parameters, usable = self.usable_keys(number, bib, keys)
        for target, values in bib.results.items():
            expected = values.get(RESULT)
            for key in usable if type(expected) is bytes else ():
                if (yield from self._matches(self._header(number), parameters, key, target, values[RESULT])):
                    break
            else:
                raise _failure(INTEGRITY, number, target)

    def decrypt(self, number: int, bcb: SecurityBlock, keys: Sequence[bytes]) -> Steps[None]:
        """Replace each target of a BCB with its plaintext. The tag is a result, or ends the ciphertext (4.4.1)."""
        parameters, usable = self.usable_keys(number, bcb, keys)
        for target, values in bcb.results.items():
            data, tag = self.blocks[target].data, values.get(RESULT)
            if not values and (end := len(data) - TAG_BYTES) >= 0:
                data, tag = view(data, 0, end), data[end:]
            if type(tag) is not bytes or len(tag) != TAG_BYTES:
                raise _failure(CONFIDENTIALITY, number, target)
            aad = parameters.scope_data(self.primary, self._header(target), self._header(number))
            for key in usable:
                sink = self._sink(target)
                if (yield from contexts.decrypt(parameters, key, aad, data, tag, sink)):
                    self._set_data(target, sink.finish(), self.blocks[target].crc_type)
                    break
                sink.close()
            else:
                raise _failure(CONFIDENTIALITY, number, target)

    def restore_crcs(self, numbers: Collection[int]) -> None:
        """Give a CRC to each of these blocks that has none, and is no longer protected (RFC 9173 3.8.2, 4.8.2)."""
        protected = self.targets(INTEGRITY) | self.targets(CONFIDENTIALITY)
        for number, block in list(self.blocks.items()):
            if number in numbers and number not in protected and not block.crc_type:
                self._set_data(number, block.data, CRC_32C)
        if PRIMARY in numbers and not (protected or self.primary.crc_type):
            self.primary = self.primary.as_whole(CRC_32C)

    def _matches(
        self, header: Header, parameters: Parameters, key: bytes, target: int, expected: bytes
    ) -> Steps[bool]:
        """A primary block may be framed as a byte string, as in example A.3, or not, as in RFC 9173 3.7."""
        if hmac.compare_digest((yield from self._hmac(header, parameters, key, target)), expected):
            return True
        if target != PRIMARY:
            return False
        scope_data = parameters.scope_data(self.primary, self._header(PRIMARY), header)
        unframed = scope_data + contexts.canonical_primary(self.primary)
        return hmac.compare_digest(hmac.digest(key, unframed, parameters.variant), expected)

    def _hmac(self, header: Header, parameters: Parameters, key: bytes, target: int) -> Steps[bytes]:
        data = contexts.canonical_primary(self.primary) if target == PRIMARY else self.blocks[target].data
        scope_data = parameters.scope_data(self.primary, self._header(target), header)
        return contexts.compute_hmac(parameters, key, scope_data, data)

    def _header(self, number: int) -> Header:
        return (0, PRIMARY, 0) if number == PRIMARY else self.blocks[number][:3]

    def _sink(self, target: int) -> Sink:
        return self._open_sink() if target == PAYLOAD else MemorySink()

    def _set_data(self, number: int, data: Data, crc_type: int) -> None:
        kind, _, flags = self._header(number)
        if number == PAYLOAD:
            self.blocks[number] = payload_block(flags, crc_type, data)
        else:
            self.blocks[number] = Block.of(kind, number, flags, crc_type, bytes(data))


def original_primaries(bundle: Bundle) -> list[Primary]:
    """Return the primary blocks that a whole or reassembled bundle may have had at its security source.

    They differ only in their CRC. One that a BIB protects has none, and each of its fragments has been given one.
    ION gives a CRC-16 to every bundle that it forwards.
    """
    primary, crc_types = bundle.primary, [bundle.primary.crc_type]
    if primary.crc_type == CRC_16:
        crc_types += (CRC_32C, NO_CRC)
    elif primary.crc_type and primary.total is not None:
        crc_types.append(NO_CRC)
    if len(crc_types) > 1 and PRIMARY in ExtensionBlocks.of(bundle).sealed:
        crc_types.sort(key=bool)
    return [
        primary if primary.total is None and crc_type == primary.crc_type else primary.as_whole(crc_type)
        for crc_type in crc_types
    ]


def target_name(number: int) -> str:
    return {PRIMARY: "primary block", PAYLOAD: "payload"}.get(number, f"block {number}")


def _can_split(bib: SecurityBlock) -> bool:
    try:
        return not Parameters.of(INTEGRITY, bib).scope & contexts.SCOPE_FLAGS["security_header"]
    except SecurityError:
        return False


def _failure(kind: int, number: int, target: int) -> SecurityError:
    what = target_name(target)
    return SecurityError(
        Reason.FAILED_SECURITY,
        f"its {what} does not match {BLOCK_NAMES[kind]} {number}: it was altered, or the key is wrong",
    )
