"""Certificates and a TLS peer, written from the text of RFC 9174 and without our own code."""

import ssl
from datetime import UTC, datetime, timedelta
from itertools import count

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

TLS_HEADER = b"dtn!\x04\x01"
SERVER_AUTH, CLIENT_AUTH, BUNDLE_SECURITY = (f"1.3.6.1.5.5.7.3.{number}" for number in (1, 2, 35))

_serials = count(1)


def bundle_eid(uri):
    return x509.OtherName(x509.ObjectIdentifier("1.3.6.1.5.5.7.8.11"), bytes([0x16, len(uri)]) + uri.encode())


class Identity:
    """A key and its certificate, in files. Without a `parent` it is a root CA, and without `names` any CA."""

    def __init__(
        self,
        folder,
        parent=None,
        names=None,
        days=(-1, 100),
        purposes=(BUNDLE_SECURITY, SERVER_AUTH, CLIENT_AUTH),
        signs=True,
    ):
        serial, now = next(_serials), datetime.now(UTC)
        self.folder, self.secret = folder, ec.generate_private_key(ec.SECP256R1())
        self.certificate, self.key = folder / f"{serial}.pem", folder / f"{serial}.key"
        self.root = parent.root if parent else self
        # A node's subject is empty, which every entity must accept (RFC 9174 4.4.2).
        self.subject = x509.Name.from_rfc4514_string(f"CN=CA {serial}" if names is None else "")
        builder = x509.CertificateBuilder(
            (parent or self).subject,
            self.subject,
            self.secret.public_key(),
            serial,
            *(now + timedelta(each) for each in days),
        ).add_extension(x509.BasicConstraints(names is None, None), True)
        if names is not None:
            names = [bundle_eid(name) if isinstance(name, str) else name for name in names]
            builder = builder.add_extension(x509.SubjectAlternativeName(names), True)
            builder = builder.add_extension(x509.KeyUsage(signs, *[False] * 3, not signs, *[False] * 4), True)
            if purposes:
                builder = builder.add_extension(
                    x509.ExtendedKeyUsage(map(x509.ObjectIdentifier, purposes)), False
                )
        own = builder.sign((parent or self).secret, hashes.SHA256()).public_bytes(Encoding.PEM)
        above = parent.certificate.read_bytes() if parent and parent is not self.root else b""
        self.certificate.write_bytes(own + above)
        self.key.write_bytes(self.secret.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))

    def issue(self, *names, **options):
        return Identity(self.folder, self, names, **options)

    def table(self, trusted=None, **keys):
        ca = (trusted or self.root).certificate
        return {"certificate": str(self.certificate), "key": str(self.key), "ca": str(ca), **keys}

    def toml(self, trusted=None):
        return "[dtn.tls]\n" + "".join(f'{key} = "{value}"\n' for key, value in self.table(trusted).items())

    def context(self, is_server=False, trusted=None):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.load_cert_chain(self.certificate, self.key)
        context.load_verify_locations((trusted or self.root).certificate)
        return context
