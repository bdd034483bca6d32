"""Reads and checks the files that `[dtn.tls]` names."""

import ssl
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from spaceospf.dtn.config import TlsConfig
from spaceospf.dtn.tls.credentials import Credentials
from spaceospf.dtn.tls.profile import BUNDLE_SECURITY, certified_nodes, explain_missing_node, extension
from spaceospf.dtn.wire.eid import Eid
from spaceospf.formats import pem
from spaceospf.model.errors import InputError, Malformed, error_context

_TLS_PURPOSES = {ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH}
_USAGES = (
    f"keyUsage=digitalSignature and extendedKeyUsage={BUNDLE_SECURITY.dotted_string},clientAuth,serverAuth"
)


def load_credentials(table: TlsConfig, node: str, source: Path) -> Credentials:
    """Load the credentials of `node`. Paths are relative to the configuration file, `source`. Raises `InputError`."""
    chain_path, key_path, ca_path = (
        source.parent / each for each in (table.certificate, table.key, table.ca)
    )
    with error_context(f"{source}: dtn.tls.certificate"):
        chain = pem.read_certificates(chain_path)
        with error_context(str(chain_path)):
            _check_own_certificate(chain[0], node)
    with error_context(f"{source}: dtn.tls.key"):
        key = pem.read_private_key(key_path)
        if not pem.is_key_of(key, chain[0]):
            raise InputError(f"{key_path}: does not match {chain_path}; use the key that it was issued for")
    with error_context(f"{source}: dtn.tls.ca"):
        authorities = frozenset(each.public_bytes(Encoding.DER) for each in pem.read_certificates(ca_path))
    client, server = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    # A resumed session would skip the validation of a certificate that may have expired since.
    server.num_tickets = 0
    for context in (client, server):
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        # The node ID identifies the peer, and its host name and address are ignored (RFC 9174 4.4.5).
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        with error_context(f"{source}: dtn.tls.certificate: {chain_path}"):
            pem.set_identity(context, chain, key)
        with error_context(f"{source}: dtn.tls.ca: {ca_path}"):
            pem.set_authorities(context, authorities)
    return Credentials(
        certificate=str(chain_path),
        key=str(key_path),
        ca=str(ca_path),
        required=table.required,
        client=client,
        server=server,
        authorities=authorities,
        valid_from=chain[0].not_valid_before_utc.timestamp(),
        valid_until=chain[0].not_valid_after_utc.timestamp(),
    )


def _check_own_certificate(certificate: x509.Certificate, node: str) -> None:
    """Raise `InputError` if every peer would refuse this certificate, whichever CA it trusts."""
    der = certificate.public_bytes(Encoding.DER)
    try:
        nodes = certified_nodes(der)
    except Malformed as error:
        raise InputError(f"{error}; have it issued again with {_USAGES}") from None
    if not nodes:
        raise InputError(
            f"{explain_missing_node(der, node)}, or put this node's certificate first in the file"
        )
    if node not in nodes:
        named = ", ".join(str(Eid.of_node(each)) for each in sorted(nodes))
        raise InputError(
            f"is for {named}, and this node is {Eid.of_node(node)}; use its own certificate, first in the file"
        )
    purposes = extension(certificate, x509.ExtendedKeyUsage)
    if purposes is not None and not _TLS_PURPOSES.issubset(purposes):
        raise InputError(
            "has an extended key usage that lacks clientAuth or serverAuth, which OpenSSL demands; "
            f"have it issued again with {_USAGES}"
        )
