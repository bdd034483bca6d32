"""The certificate profile of TCPCL: node IDs and key purposes (RFC 9174 4.4.1, 4.4.2 and 4.4.5)."""

from contextlib import suppress
from typing import TypeVar

from cryptography import x509

from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import InputError, Malformed

BUNDLE_EID = x509.ObjectIdentifier("1.3.6.1.5.5.7.8.11")
BUNDLE_SECURITY = x509.ObjectIdentifier("1.3.6.1.5.5.7.3.35")

_IA5_STRING, _LONG_FORM = 0x16, 0x80
_DAMAGED = (ValueError, x509.DuplicateExtension, x509.InvalidVersion, x509.UnsupportedGeneralNameType)

E = TypeVar("E", bound=x509.ExtensionType)


def node_id_name(node: str) -> x509.OtherName:
    """Return the subjectAltName entry that is a node's NODE-ID."""
    uri = str(Eid.of_node(node)).encode("ascii")
    return x509.OtherName(BUNDLE_EID, _string_header(len(uri)) + uri)


def certified_nodes(der: bytes) -> frozenset[str]:
    """Return the nodes that a certificate identifies. Raises `Malformed` if TCPCL may not use the certificate."""
    try:
        certificate = x509.load_der_x509_certificate(der)
        version, _ = certificate.version, certificate.extensions
    except _DAMAGED:
        raise Malformed("cannot be decoded") from None
    if version is not x509.Version.v3:
        raise Malformed("is not of X.509 version 3")
    if (usage := extension(certificate, x509.KeyUsage)) and not usage.digital_signature:
        raise Malformed("has a key usage without digitalSignature")
    purposes = extension(certificate, x509.ExtendedKeyUsage)
    if purposes is not None and BUNDLE_SECURITY not in purposes:
        raise Malformed("has an extended key usage without id-kp-bundleSecurity")
    names = extension(certificate, x509.SubjectAlternativeName)
    others = names.get_values_for_type(x509.OtherName) if names else []
    return frozenset(filter(None, (_node_of(name.value) for name in others if name.type_id == BUNDLE_EID)))


def explain_missing_node(der: bytes, node: str) -> str:
    """Explain how to correct a certificate that `certified_nodes` accepts, and in which it finds no node."""
    names = extension(x509.load_der_x509_certificate(der), x509.SubjectAlternativeName) or ()
    others = [name.value for name in names if isinstance(name, x509.OtherName) and name.type_id == BUNDLE_EID]
    uris = [name.value for name in names if isinstance(name, x509.UniformResourceIdentifier)]
    if any(not value.startswith(bytes([_IA5_STRING])) for value in others):
        hint = " (its id-on-bundleEID is not an IA5String)"
    elif others:
        hint = " (its id-on-bundleEID is another endpoint ID, or is damaged)"
    elif any(uri.lower().startswith(("ipn:", "dtn:")) for uri in uris):
        hint = " (a name of type URI does not count)"
    else:
        hint = ""
    name = f"otherName:{BUNDLE_EID.dotted_string};IA5STRING:{Eid.of_node(node) if node else 'NODE-ID'}"
    return f"has no node ID{hint}; have it issued again with subjectAltName={name}"


def extension(certificate: x509.Certificate, kind: type[E]) -> E | None:
    return next((each.value for each in certificate.extensions if isinstance(each.value, kind)), None)


def _node_of(value: bytes) -> str:
    """Return the node of a BundleEID, or "" if it is any other URI than a node ID, which must be ignored."""
    for start in (2, 3, 4):
        if len(value) > start and value[:start] == _string_header(len(value) - start):
            with suppress(InputError, UnicodeError):
                eid = Eid.parse(value[start:].decode("ascii"))
                return eid.node if eid == Eid.of_node(eid.node) else ""
    return ""


def _string_header(length: int) -> bytes:
    """Return the tag and the length of an IA5String in DER."""
    if length < _LONG_FORM:
        return bytes([_IA5_STRING, length])
    size = (length.bit_length() + 7) // 8
    return bytes([_IA5_STRING, _LONG_FORM | size]) + length.to_bytes(size)
