"""Fuzz targets for certificates, the files of `[dtn.tls]`, and what a caller sends before it has authenticated."""

import atexit
import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from cryptography.hazmat.primitives.serialization import Encoding

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.config import TlsConfig
from spaceospf.dtn.tls import authority
from spaceospf.dtn.tls.load import load_credentials
from spaceospf.dtn.tls.profile import certified_nodes, explain_missing_node
from spaceospf.formats.pem import encode_private_key
from spaceospf.model.errors import InputError, Malformed
from spaceospf.node.config import RouterConfig, load_config
from spaceospf.node.node import Node
from tools.faults.fuzz import Target
from tools.faults.fuzz._nodes import START, joined, pieces

_CONFIG = '[dtn]\nnode = 1\ntls = { certificate = "good", key = "good", ca = "good" }'


@cache
def _certificate_and_key() -> tuple[bytes, bytes]:
    now, key = datetime.now(UTC), authority.new_key()
    ca = authority.make_authority(key, now, until := now + timedelta(100))
    return authority.issue(ca, key, "1", key, now, until).public_bytes(Encoding.DER), encode_private_key(key)


def _pem(certificate: bytes) -> bytes:
    return ssl.DER_cert_to_PEM_cert(certificate).encode() + _certificate_and_key()[1]


@cache
def _folder() -> Path:
    folder = TemporaryDirectory()
    atexit.register(folder.cleanup)
    Path(folder.name, "good").write_bytes(_pem(_certificate_and_key()[0]))
    Path(folder.name, "router.toml").write_text(_CONFIG)
    return Path(folder.name)


@cache
def _config() -> RouterConfig:
    return load_config(_folder() / "router.toml")


def _file(data: bytes) -> None:
    (_folder() / "fuzzed").write_bytes(data)
    for key in ("certificate", "key", "ca"):
        table = TlsConfig(**{"certificate": "good", "key": "good", "ca": "good", key: "fuzzed"})
        with suppress(InputError):
            load_credentials(table, "1", _folder() / "router.toml")


def _certificate(data: bytes) -> None:
    with suppress(Malformed):
        if not certified_nodes(data):
            explain_missing_node(data, "1")
        _file(_pem(data))


def _caller(data: bytes) -> None:
    """No input can hold the private key, so none may start a session."""
    node = Node(_config(), START)
    assert node.dtn
    stream = node.dtn.accept_stream(ClaAddress("::1", 4556))
    for piece in pieces(data):
        node.dtn.receive_stream(stream, piece)
    node.handle_timer(START + 60)
    assert not node.log.counters["tcpcl_sessions"]


def _caller_seeds() -> list[bytes]:
    hello = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        _config().dtn.tls.client.wrap_bio(ssl.MemoryBIO(), hello).do_handshake()
    init = b"\x07" + bytes(2) + b"\xff" * 16 + b"\x00\x07ipn:2.0" + bytes(4)
    headers = (b"dtn!\x04\x01", b"dtn!\x04\x00", b"dtn!\x03\x05\x00\x00\x07ipn:2.0")
    return [joined([headers[0], hello.read()]), *(joined([header, init]) for header in headers)]


TARGETS: dict[str, Target] = {
    "certificate": (_certificate, lambda: [_certificate_and_key()[0]]),
    "pem": (_file, lambda: [_pem(_certificate_and_key()[0])]),
    "tcpcl_tls": (_caller, _caller_seeds),
}
