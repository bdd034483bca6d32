"""Certificates and private keys in PEM (RFC 7468). No message ever shows a part of a key."""

import os
import re
import ssl
import tempfile
from base64 import b64decode
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from spaceospf.formats.text import line_at, read_text
from spaceospf.model.errors import InputError

_BEGIN = re.compile(r"-----BEGIN ([A-Z0-9 ]{1,40})-----")
_UNUSABLE = (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion)


def read_certificates(path: Path) -> list[x509.Certificate]:
    """Read every certificate of a file, in order. There is at least one."""
    certificates = []
    for line, _, body in _read_blocks(path, "CERTIFICATE", "x509"):
        try:
            certificates.append(x509.load_der_x509_certificate(_decode(body)))
        except _UNUSABLE:
            raise InputError(f"{path}: line {line}: the certificate is damaged; copy it again") from None
    return certificates


def read_private_key(path: Path) -> PrivateKeyTypes:
    (line, label, body), *others = _read_blocks(path, "PRIVATE KEY", "pkey")
    if others:
        raise InputError(f"{path}: holds more than one private key; keep only the certificate's")
    if "ENCRYPTED" in label or "Proc-Type:" in body:
        raise InputError(
            f"{path}: is encrypted, and no password can be asked for; decrypt it with `openssl pkey`"
        )
    try:
        return serialization.load_der_private_key(_decode(body), None)
    except _UNUSABLE:
        problem = "the key is damaged, or of a kind that TLS does not use"
        raise InputError(f"{path}: line {line}: {problem}; copy it again") from None


def is_key_of(key: PrivateKeyTypes, certificate: x509.Certificate) -> bool:
    try:
        return certificate.public_key() == key.public_key()
    except _UNUSABLE:
        return False


def encode_private_key(key: PrivateKeyTypes) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def set_identity(context: ssl.SSLContext, chain: Sequence[x509.Certificate], key: PrivateKeyTypes) -> None:
    """Give a context the chain and the key that were read and checked.

    OpenSSL takes them only from files. The user's files may have changed since, or be in an encoding that it
    cannot read, so it gets copies.
    """
    certificates = b"".join(each.public_bytes(Encoding.PEM) for each in chain)
    try:
        with _unnamed_file(certificates) as first, _unnamed_file(encode_private_key(key)) as second:
            context.load_cert_chain(first, second)
    except OSError as error:
        raise _refused(error) from None


def set_authorities(context: ssl.SSLContext, certificates: Iterable[bytes]) -> None:
    """Make a context trust some certificates, which are in DER."""
    try:
        context.load_verify_locations(cadata=b"".join(certificates))
    except ssl.SSLError as error:
        raise _refused(error) from None


def describe_error(error: OSError) -> str:
    """Return OpenSSL's reason for an error, without the place in its source code."""
    return (getattr(error, "reason", None) or error.strerror or "unknown error").lower().replace("_", " ")


def _refused(error: OSError) -> InputError:
    return InputError(f"OpenSSL cannot use it: {describe_error(error)}; have it issued again")


@contextmanager
def _unnamed_file(data: bytes) -> Iterator[str]:
    """Yield the path of a file that holds `data`. On Linux it is only in memory."""
    in_memory = hasattr(os, "memfd_create")
    with os.fdopen(os.memfd_create("pem"), "w+b") if in_memory else tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        yield f"/dev/fd/{file.fileno()}"


def _read_blocks(path: Path, kind: str, tool: str) -> list[tuple[int, str, str]]:
    """Return the line, the label and the body of each block whose label ends with `kind`. Other text is skipped."""
    hint = f"convert a file in DER with `openssl {tool} -inform der`"
    try:
        text = read_text(path, warn=False)
    except InputError as error:
        if "NUL byte" not in str(error):
            raise
        raise InputError(f"{path}: is not PEM text; {hint}") from None
    labels: list[str] = []
    blocks, offset = [], 0
    while begin := _BEGIN.search(text, offset):
        label, line = begin[1], line_at(text, begin.start())
        if (offset := text.find(f"-----END {label}-----", begin.end())) < 0:
            raise InputError(f"{path}: line {line}: this block has no END line; copy the whole file again")
        if len(labels) == 1000:
            raise InputError(f"{path}: holds more than 1,000 blocks; keep only those that are needed")
        labels.append(label)
        if label.endswith(kind):
            blocks.append((line, label, text[begin.end() : offset]))
    if not labels:
        raise InputError(f"{path}: is not PEM text, which has a line -----BEGIN {kind}-----; {hint}")
    if not blocks:
        raise InputError(f"{path}: holds a {labels[0].lower()}, and no {kind.lower()}; check the path")
    return blocks


def _decode(body: str) -> bytes:
    return b64decode("".join(body.split()), validate=True)
