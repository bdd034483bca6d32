"""The default security contexts of RFC 9173: BIB-HMAC-SHA2 (section 3) and BCB-AES-GCM (section 4).

A function that reads a target's data is a generator, which yields after each chunk. `cryptography` is imported on
first use, so that a node without rules never loads it.
"""

import hmac
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple, Protocol

from spaceospf.dtn.wire import cbor
from spaceospf.dtn.wire.admin import Reason
from spaceospf.dtn.wire.blocks import CONFIDENTIALITY, INTEGRITY
from spaceospf.dtn.wire.bundle import Primary
from spaceospf.dtn.wire.security import PRIMARY, SecurityBlock, Values
from spaceospf.dtn.wire.stored import Data, chunks
from spaceospf.model.steps import Steps

Header = tuple[int, int, int]
"""The type, the number and the flags of a block."""

SCOPE_FLAGS = {"primary": 0x1, "target_header": 0x2, "security_header": 0x4}
CONTEXT_IDS = {INTEGRITY: 1, CONFIDENTIALITY: 2}
CONTEXT_NAMES = {INTEGRITY: "BIB-HMAC-SHA2", CONFIDENTIALITY: "BCB-AES-GCM"}
KEY_BYTES = {"sha256": 32, "sha384": 48, "sha512": 64, "aes128": 16, "aes256": 32}
RESULT = 1
"""The ID of the one security result of each context: the HMAC, or the authentication tag."""
IV_BYTES, TAG_BYTES = 12, 16
MAX_PLAINTEXT_BYTES = 2**36 - 32
"""The most that GCM can encrypt with one IV."""
_CHUNK_BYTES, _PARTS_PER_CHUNK = 1 << 18, 16

_VARIANTS = {INTEGRITY: {5: "sha256", 6: "sha384", 7: "sha512"}, CONFIDENTIALITY: {1: "aes128", 3: "aes256"}}
_DEFAULT_VARIANTS = {INTEGRITY: 6, CONFIDENTIALITY: 3}
_PARAMETER_IDS = {
    INTEGRITY: {"variant": 1, "wrapped_key": 2, "scope": 3},
    CONFIDENTIALITY: {"iv": 1, "variant": 2, "wrapped_key": 3, "scope": 4},
}
_FULL_SCOPE, _ASSIGNED_BLOCK_FLAGS, _MAX_WRAPPED_BYTES = 0x7, 0x17, 136


class SecurityError(Exception):
    """A bundle does not pass security processing. `reason` is a code of RFC 9172 7.1. No message shows a key."""

    def __init__(self, reason: Reason, why: str) -> None:
        super().__init__(why)
        self.reason = reason

    @property
    def counter(self) -> str:
        return f"bundle_{self.reason.name.lower()}"


class Sink(Protocol):
    """Where the output of the cipher goes."""

    def write(self, data: bytes) -> object: ...

    def finish(self) -> Data: ...

    def close(self) -> None:
        """Discard the output."""


class MemorySink:
    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self.write, self.close = self._pieces.append, self._pieces.clear

    def finish(self) -> bytes:
        return b"".join(self._pieces)


class Parameters(NamedTuple):
    """The security context parameters of a block of type `kind`."""

    kind: int
    variant: str
    scope: int
    wrapped_key: bytes | None = None
    iv: bytes | None = None

    @classmethod
    def of(cls, kind: int, block: SecurityBlock) -> "Parameters":
        """Read the parameters of a block, with the defaults of RFC 9173. Raises `SecurityError`."""
        if block.context != CONTEXT_IDS[kind]:
            raise SecurityError(Reason.UNKNOWN_SECURITY, f"security context {block.context} is not supported")
        ids = _PARAMETER_IDS[kind]
        given = {name: block.parameters[key] for name, key in ids.items() if key in block.parameters}
        variant, scope = given.get("variant", _DEFAULT_VARIANTS[kind]), given.get("scope", _FULL_SCOPE)
        wrapped_key, iv = given.get("wrapped_key"), given.get("iv")
        if (
            len(given) != len(block.parameters)
            or not cbor.unsigned(variant, scope)
            or variant not in _VARIANTS[kind]
            or scope > 0xFFFF
            or ("wrapped_key" in given and not _is_bytes(wrapped_key, 24, _MAX_WRAPPED_BYTES))
            or (kind == CONFIDENTIALITY and not _is_bytes(iv, 8, 16))
        ):
            raise SecurityError(Reason.UNKNOWN_SECURITY, f"a parameter of {CONTEXT_NAMES[kind]} is not valid")
        return cls(kind, _VARIANTS[kind][variant], scope & _FULL_SCOPE, wrapped_key, iv)

    def encode(self) -> Values:
        variant = next(code for code, name in _VARIANTS[self.kind].items() if name == self.variant)
        values = self._asdict() | {"variant": variant}
        return {
            key: values[name] for name, key in _PARAMETER_IDS[self.kind].items() if values[name] is not None
        }

    def usable_keys(self, keys: Iterable[bytes]) -> list[bytes]:
        """Return the keys that may have made the results. If there is a wrapped key, `keys` are tried as KEKs."""
        if self.wrapped_key is not None:
            keys = [key for kek in keys if (key := _unwrap_key(kek, self.wrapped_key))]
        # RFC 9173 3.5 wants an HMAC key as long as the hash, but its own examples have 16 bytes.
        return [key for key in keys if self.kind == INTEGRITY or len(key) == KEY_BYTES[self.variant]]

    def scope_data(self, primary: Primary, target: Header, security: Header) -> bytes:
        """Return the AAD (4.7.2), which is also what the IPPT has before the target's data (3.7)."""
        parts = [cbor.write(self.scope)]
        if self.scope & SCOPE_FLAGS["primary"] and target[1] != PRIMARY:
            parts.append(canonical_primary(primary))
        if self.scope & SCOPE_FLAGS["target_header"] and target[1] != PRIMARY:
            parts.append(_canonical_header(*target))
        if self.scope & SCOPE_FLAGS["security_header"]:
            parts.append(_canonical_header(*security))
        return b"".join(parts)


def chunks_of(data: Data) -> Iterator[bytes]:
    """Yield the data in chunks that are quick to read, even if it is stored as many small fragments."""
    if isinstance(data, bytes):
        yield from chunks(data, _CHUNK_BYTES)
        return
    start = 0
    while start < len(data):
        parts = islice(data.parts_within(start, start + _CHUNK_BYTES), _PARTS_PER_CHUNK)
        chunk = b"".join([part.read() for part in parts])
        start += len(chunk)
        yield chunk


def canonical_primary(primary: Primary) -> bytes:
    return cbor.write(cbor.read_whole(primary.encoded))


def compute_hmac(parameters: Parameters, key: bytes, scope_data: bytes, data: Data) -> Steps[bytes]:
    """The data is framed as a byte string. So is a primary block, as example A.3 shows."""
    mac = hmac.new(key, scope_data + cbor.head(cbor.BYTES, len(data)), parameters.variant)
    for chunk in chunks_of(data):
        mac.update(chunk)
        yield
    return mac.digest()


def encrypt(parameters: Parameters, key: bytes, aad: bytes, data: Data, sink: Sink) -> Steps[bytes]:
    """Write the ciphertext to `sink`, and return the authentication tag."""
    cipher = _cipher(parameters, key, len(data)).encryptor()
    yield from _transform(cipher, aad, data, sink)
    cipher.finalize()
    return bytes(cipher.tag)


def decrypt(
    parameters: Parameters, key: bytes, aad: bytes, data: Data, tag: bytes, sink: Sink
) -> Steps[bool]:
    """Write the plaintext to `sink`, and return whether it is authentic."""
    from cryptography.exceptions import InvalidTag

    cipher = _cipher(parameters, key, len(data)).decryptor()
    yield from _transform(cipher, aad, data, sink)
    with suppress(InvalidTag):
        cipher.finalize_with_tag(tag)
        return True
    return False


def wrap_key(kek: bytes, key: bytes) -> bytes:
    from cryptography.hazmat.primitives.keywrap import aes_key_wrap

    return aes_key_wrap(kek, key)


def _unwrap_key(kek: bytes, wrapped: bytes) -> bytes | None:
    from cryptography.hazmat.primitives.keywrap import InvalidUnwrap, aes_key_unwrap

    with suppress(InvalidUnwrap, ValueError):  # A key of another length than AES takes is no KEK.
        return aes_key_unwrap(kek, wrapped)
    return None


def _cipher(parameters: Parameters, key: bytes, size: int) -> Any:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    if size > MAX_PLAINTEXT_BYTES:
        raise SecurityError(
            Reason.FAILED_SECURITY, "its payload is over 64 GiB, which is the limit of AES-GCM"
        )
    assert parameters.iv
    return Cipher(algorithms.AES(key), modes.GCM(parameters.iv))


def _transform(cipher: Any, aad: bytes, data: Data, sink: Sink) -> Steps[None]:
    cipher.authenticate_additional_data(aad)
    for chunk in chunks_of(data):
        sink.write(cipher.update(chunk))
        yield


def _canonical_header(kind: int, number: int, flags: int) -> bytes:
    return b"".join(map(cbor.write, (kind, number, flags & _ASSIGNED_BLOCK_FLAGS)))


def _is_bytes(value: object, shortest: int, longest: int) -> bool:
    return type(value) is bytes and shortest <= len(value) <= longest
