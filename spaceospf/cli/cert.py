"""The `cert` command."""

import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import typer

from spaceospf.cli.output import note
from spaceospf.formats.durable import create_file
from spaceospf.model.errors import InputError

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

    from spaceospf.dtn.tls.authority import SigningKey

_AUTHORITY_DAYS, _MAX_NAME = 3650, 200


def cert(
    nodes: Annotated[
        list[str], typer.Argument(metavar="NODE...", help='Node IDs, such as 5, "977000.5" or "dtn://gale/".')
    ],
    into: Annotated[Path, typer.Option(metavar="DIR", help="The folder of the CA and the certificates.")],
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long a new certificate is valid.")] = 365,
    renew: Annotated[
        bool, typer.Option("--renew", help="Replace the certificates that these nodes already have.")
    ] = False,
) -> None:
    """Make a test CA and TLS certificates for bundle nodes.

    A certificate authority (CA) that is already in the folder is used again, and no key is ever overwritten. The
    [dtn.tls] table of each node is printed.
    """
    from spaceospf.dtn.tls import authority
    from spaceospf.dtn.wire.eid import Eid, NodeId

    folder, now = into.absolute(), datetime.now(UTC)
    paths = {node: folder / f"{_file_name(node)}.pem" for node in map(NodeId.parse, nodes)}
    ca_path, until = folder / "ca.pem", now + timedelta(days)
    try:
        # Everything is read first, so that nothing is written if a file is unusable.
        ca_key, ca = _read_pair(ca_path)
        pairs = {node: _read_pair(path) for node, path in paths.items()}
        if ca and ca.not_valid_after_utc <= now:
            raise InputError(f"{ca_path}: has expired; make a new CA in another folder")
        folder.mkdir(parents=True, exist_ok=True)
        ca_key = ca_key or _make_key(ca_path)
        if ca is None:
            ca = authority.make_authority(ca_key, now, now + timedelta(max(days, _AUTHORITY_DAYS)))
            _write_certificate(ca_path, ca)
        for node, (key, certificate) in pairs.items():
            path = paths[node]
            if certificate and certificate.issuer == ca.subject and not renew:
                note(f"{path} is kept; add --renew to replace it")
            elif certificate and not renew:
                raise InputError(
                    f"{path}: was issued by another CA than {ca_path}; add --renew to replace it"
                )
            else:
                end = min(until, ca.not_valid_after_utc)
                _write_certificate(path, authority.issue(ca, ca_key, node, key or _make_key(path), now, end))
    except OSError as error:
        raise InputError(f"{error.filename or folder}: cannot be written: {error.strerror}") from None
    tables = (
        f"# {Eid.of_node(node)}\n[dtn.tls]\ncertificate = {_quoted(path)}\n"
        f"key = {_quoted(path.with_suffix('.key'))}\nca = {_quoted(ca_path)}"
        for node, path in paths.items()
    )
    print("\n\n".join(tables))


def _file_name(node: str) -> str:
    name = f"ipn-{node}" if node[0].isdigit() else f"dtn-{quote(node[len('dtn://') : -1], safe='')}"
    if len(name) > _MAX_NAME:
        raise InputError(f'"{node}" is too long for the name of a file; choose a shorter node ID')
    return name


def _quoted(path: Path) -> str:
    return json.dumps(str(path), ensure_ascii=False)


def _read_pair(path: Path) -> "tuple[SigningKey | None, Certificate | None]":
    """Read a certificate and the key beside it, as far as they exist."""
    from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

    from spaceospf.formats import pem

    key_path = path.with_suffix(".key")
    if not key_path.exists():
        if path.exists():
            raise InputError(f"{path}: has no {key_path.name} beside it; restore that, or use another folder")
        return None, None
    key = pem.read_private_key(key_path)
    if not isinstance(
        key,
        ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey | ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey,
    ):
        raise InputError(f"{key_path}: is of a kind that TLS 1.3 cannot sign with; use another folder")
    certificate = pem.read_certificates(path)[0] if path.exists() else None
    if certificate and not pem.is_key_of(key, certificate):
        raise InputError(f"{key_path}: does not match {path}; restore the right file, or use another folder")
    return key, certificate


def _make_key(certificate_path: Path) -> "SigningKey":
    from spaceospf.dtn.tls.authority import new_key
    from spaceospf.formats.pem import encode_private_key

    key = new_key()
    create_file(certificate_path.with_suffix(".key"), encode_private_key(key), 0o600)
    return key


def _write_certificate(path: Path, certificate: "Certificate") -> None:
    """Replace a certificate in one step, because a daemon may be reading it."""
    from cryptography.hazmat.primitives.serialization import Encoding

    partial = path.with_name(f".{path.name}.{os.getpid()}")
    create_file(partial, certificate.public_bytes(Encoding.PEM), 0o644)
    partial.replace(path)
