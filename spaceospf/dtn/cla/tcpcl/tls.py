"""TLS 1.3 for one TCPCL session, on buffers in memory (RFC 9174 4.4)."""

import ssl
from contextlib import suppress

from spaceospf.dtn.config import TlsConfig
from spaceospf.dtn.tls.credentials import Credentials
from spaceospf.dtn.wire import tcpcl
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import Malformed

_RECORD_BYTES = 1 << 14

# OpenSSL's X509_V_ERR codes. A bad signature (7) comes from a CA that has the name of ours, and another key.
_VERIFY_ERRORS = {
    **dict.fromkeys((2, 7, 18, 19, 20, 21), ("unknown_ca", "its certificate is from an unknown CA")),
    9: ("not_yet_valid", "its certificate is not yet valid"),
    10: ("expired", "its certificate has expired"),
    26: ("certificate", "its certificate's key purposes lack digitalSignature, clientAuth or serverAuth"),
}
# Keyed by the end of OpenSSL's reason, whose start differs between its versions.
_ERRORS = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": ("certificate", "it sent no certificate"),
    "UNSUPPORTED_PROTOCOL": ("handshake", "it does not support TLS 1.3"),
    "ALERT_PROTOCOL_VERSION": ("handshake", "it does not support TLS 1.3"),
    "ALERT_UNKNOWN_CA": ("by_peer_unknown_ca", "it says that our certificate is from an unknown CA"),
    "ALERT_CERTIFICATE_EXPIRED": ("by_peer_expired", "it says that our certificate has expired"),
    "ALERT_BAD_CERTIFICATE": (
        "by_peer_certificate",
        "it says that our certificate is bad; it may not yet be valid by the peer's clock",
    ),
    "ALERT_UNSUPPORTED_CERTIFICATE": ("by_peer_certificate", "it does not support our certificate"),
}


class Refusal(Exception):
    """A session cannot be secured. `kind` completes the name of the counter, and `reason` is for SESS_TERM."""

    def __init__(self, kind: str, why: str, reason: int = tcpcl.CONTACT_FAILURE) -> None:
        super().__init__(why)
        self.kind, self.reason = kind, reason

    @classmethod
    def by_peer(cls, uses_tls: bool) -> "Refusal":
        """Explain a Contact Failure that a peer with TLS sent in place of its SESS_INIT."""
        if uses_tls:
            return cls("by_peer_node_id", "it does not accept our node ID, or our certificate's key purposes")
        return cls("by_peer_no_tls", "it requires TLS; add a [dtn.tls] table")


class TlsPolicy:
    """Decides whether a session may do without TLS.

    Where TLS is optional, a node that has `authenticated` once must do so until the next reload. Otherwise anyone
    could take its place by not offering TLS (RFC 9174 7.4).
    """

    def __init__(self, table: TlsConfig | None) -> None:
        assert table is None or isinstance(table, Credentials), "the files of [dtn.tls] have not been read"
        self.credentials = table
        self.authenticated: set[str] = set()

    def is_required(self, node: str) -> bool:
        return bool(self.credentials and self.credentials.required) or node in self.authenticated

    def refusal_of_plain(self, intended: str, version: int) -> Refusal | None:
        """Return why a contact header without TLS is refused, or None. `intended` is empty on the passive side."""
        if not self.is_required(intended):
            return None
        problem = "it does not offer TLS" if version == 4 else f"it uses TCPCL version {version}, without TLS"
        why = "which it has used before" if intended in self.authenticated else "which is required"
        reason = tcpcl.CONTACT_FAILURE if version == 4 else tcpcl.VERSION_MISMATCH
        return Refusal("no_tls", f"{problem}, {why}", reason)

    def refusal_of_claim(self, *nodes: str) -> Refusal | None:
        """Return why a session without TLS may not claim these node IDs, or None."""
        node = next((each for each in nodes if each in self.authenticated), None)
        if node is None:
            return None
        return Refusal("no_tls", f"it does not offer TLS, which {Eid.of_node(node)} has used before")


class TlsConnection:
    """The active entity is the client. `nodes` is None until the handshake has validated the peer's certificate.

    After each call, the caller must send what `take_output` returns.
    """

    def __init__(self, credentials: Credentials, is_active: bool, server_name: str | None) -> None:
        self._input, self._output = ssl.MemoryBIO(), ssl.MemoryBIO()
        context = credentials.client if is_active else credentials.server
        self._ssl = context.wrap_bio(self._input, self._output, not is_active, server_name)
        self.nodes: frozenset[str] | None = None
        self.is_open = self.has_peer_closed = False

    def decrypt(self, data: bytes) -> bytes:
        """Process bytes from the connection, and return the plaintext that they complete. Raises `Refusal`."""
        self._input.write(data)
        pieces = []
        try:
            if self.nodes is None:
                self._ssl.do_handshake()
                self.is_open = True
                self.nodes = self._read_certificate()
            while piece := self._ssl.read(_RECORD_BYTES):
                pieces.append(piece)
            self.has_peer_closed = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.has_peer_closed = True
        except ssl.SSLError as error:
            self.is_open = False
            raise _explain(error) from None
        return b"".join(pieces)

    def write(self, data: bytes) -> None:
        """Encrypt data. Before the handshake ends and after an error there is no session, so nothing is sent."""
        if self.is_open:
            self._ssl.write(data)

    def close(self) -> None:
        """Send a closure alert, and do not wait for the peer's."""
        if self.is_open:
            self.is_open = False
            with suppress(ssl.SSLError):
                self._ssl.unwrap()

    def take_output(self) -> bytes:
        return self._output.read()

    def check_node(self, node: str, source: str) -> None:
        """Raise `Refusal` unless the certificate is for `node` (4.4.4.3). `source` says where that ID is from."""
        from spaceospf.dtn.tls.profile import explain_missing_node

        if node not in (nodes := self.nodes or ()):
            certified = ", ".join(str(Eid.of_node(each)) for each in sorted(nodes)[:3])
            found = f"is for {certified}" if nodes else explain_missing_node(self._certificate, node)
            named = Eid.of_node(node) if node else "no node"
            raise Refusal("node_id", f"wrong node ID: {source} {named}, but its certificate {found}")

    @property
    def _certificate(self) -> bytes:
        return self._ssl.getpeercert(binary_form=True) or b""

    def _read_certificate(self) -> frozenset[str]:
        from spaceospf.dtn.tls.profile import certified_nodes

        try:
            return certified_nodes(self._certificate)
        except Malformed as error:
            raise Refusal("certificate", f"its certificate {error}") from None


def _explain(error: ssl.SSLError) -> Refusal:
    from spaceospf.formats.pem import describe_error

    if isinstance(error, ssl.SSLCertVerificationError):
        other = ("certificate", f"its certificate is invalid: {error.verify_message}")
        return Refusal(*_VERIFY_ERRORS.get(error.verify_code, other))
    known = (refusal for end, refusal in _ERRORS.items() if (error.reason or "").endswith(end))
    return Refusal(*next(known, ("handshake", f"TLS failed: {describe_error(error)}")))
