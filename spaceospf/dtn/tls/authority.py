"""A certificate authority (CA) for tests, whose certificates follow RFC 9174 4.4.2."""

import secrets
from datetime import datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificateIssuerPrivateKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from spaceospf.dtn.tls.profile import BUNDLE_SECURITY, extension, node_id_name
from spaceospf.dtn.wire.eid import Eid

SigningKey = CertificateIssuerPrivateKeyTypes

_CLOCK_ERROR = timedelta(days=1)
"""A certificate is valid from this long before it is made, for peers whose clocks are behind."""
_MAX_COMMON_NAME = 64


def new_key() -> SigningKey:
    return ec.generate_private_key(ec.SECP256R1())


def make_authority(key: SigningKey, now: datetime, until: datetime) -> x509.Certificate:
    name = _name(f"spaceospf test CA {secrets.token_hex(4)}")
    builder = _builder(name, key, now, until, is_authority=True).issuer_name(name)
    return _sign(builder, key, x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()))


def issue(
    authority: x509.Certificate,
    authority_key: SigningKey,
    node: str,
    key: SigningKey,
    now: datetime,
    until: datetime,
) -> x509.Certificate:
    """Issue the certificate of a node."""
    purposes = [BUNDLE_SECURITY, ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    builder = (
        _builder(_name(str(Eid.of_node(node))), key, now, until, is_authority=False)
        .issuer_name(authority.subject)
        .add_extension(x509.SubjectAlternativeName([node_id_name(node)]), critical=False)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
    )
    # A CA that was made elsewhere may derive its key identifier in another way.
    identifier = extension(authority, x509.SubjectKeyIdentifier) or x509.SubjectKeyIdentifier.from_public_key(
        authority_key.public_key()
    )
    return _sign(
        builder, authority_key, x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(identifier)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text[:_MAX_COMMON_NAME])])


def _builder(
    subject: x509.Name, key: SigningKey, now: datetime, until: datetime, is_authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_ERROR)
        .not_valid_after(until)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _sign(
    builder: x509.CertificateBuilder, key: SigningKey, identifier: x509.AuthorityKeyIdentifier
) -> x509.Certificate:
    needs_hash = isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey)
    return builder.add_extension(identifier, critical=False).sign(
        key, hashes.SHA256() if needs_hash else None
    )
