"""The `[dtn.tls]` table once its files have been read."""

from collections.abc import Iterator
from ssl import SSLContext

from spaceospf.dtn.config import DtnConfig, TlsConfig
from spaceospf.model.time import format_instant

_NOTICE_S = 14 * 86400.0


class Credentials(TlsConfig, frozen=True, kw_only=True):
    """The private key is only inside the two contexts, which cannot be printed.

    `authorities` holds the trusted CA certificates in DER.
    """

    client: SSLContext
    server: SSLContext
    authorities: frozenset[bytes]
    valid_from: float
    valid_until: float


def tls_warnings(config: DtnConfig, now: float) -> Iterator[str]:
    """Yield the problems that do not keep a router from starting. It must still route with an expired certificate."""
    if not isinstance(tls := config.tls, Credentials):
        return
    if now < tls.valid_from:
        yield f"{tls.certificate} is not valid until {format_instant(tls.valid_from)}; check the clock"
    elif now > tls.valid_until - _NOTICE_S:
        verb = "expired" if now > tls.valid_until else "expires"
        yield f"{tls.certificate} {verb} at {format_instant(tls.valid_until)}; renew it, and then reload"
    if bare := sorted(protocol.upper() for protocol in config.protocols - {"tcp"}):
        yield (
            f"TLS covers only TCP, so bundles over {' and '.join(bare)} are neither authenticated nor encrypted "
            "by it; protect them with [[dtn.security]]"
        )
