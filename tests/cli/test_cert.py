"""`spaceospf cert`, and the checks of `[dtn.tls]` and of the files that it names."""

import subprocess
import tomllib

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
)

from spaceospf import InputError
from spaceospf.node.config import load_config
from tests.dtn.pki import BUNDLE_SECURITY, CLIENT_AUTH, SERVER_AUTH, Identity
from tests.support import program, run, write


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_cert_makes_certificates_that_openssl_and_check_accept(tmp_path):
    nodes = ["977000.5", "dtn://example/", f"dtn://{'long' * 40}/"]
    tables = run("cert", "--into", tmp_path / 'a "b"', *nodes).stdout.split("\n\n")
    for node, table in zip(nodes, tables, strict=True):
        files = tomllib.loads(table)["dtn"]["tls"]
        for purpose in ("sslclient", "sslserver"):
            flags = ["-x509_strict", "-purpose", purpose, "-CAfile", files["ca"], files["certificate"]]
            subprocess.run([program("openssl"), "verify", *flags], check=True)
        assert load_config(write(tmp_path, f'[dtn]\nnode = "{node}"\n{table}')).dtn.tls.required
    example = x509.load_pem_x509_certificate((tmp_path / 'a "b"/dtn-example.pem').read_bytes())
    # The encoding of RFC 9174 Appendix C.
    assert (
        "a01c06082b0601050507080ba010160e64746e3a2f2f6578616d706c652f" in example.tbs_certificate_bytes.hex()
    )
    assert [path.stat().st_mode & 0o777 for path in tmp_path.glob("*/*.key")] == [0o600] * 4


def test_cert_adds_nodes_to_its_ca_and_never_replaces_a_key(tmp_path):
    run("cert", "--into", tmp_path, 1)
    first = contents(tmp_path)
    assert "ipn-1.pem is kept" in run("cert", "--into", tmp_path, 1, "ca").stderr
    second = contents(tmp_path)
    assert first.items() < second.items() and set(second) - set(first) == {"dtn-ca.key", "dtn-ca.pem"}
    run("cert", "--into", tmp_path, 1, "--renew")
    assert {name for name, _ in contents(tmp_path).items() ^ second.items()} == {"ipn-1.pem"}
    (tmp_path / "ca.key").unlink()
    before = contents(tmp_path)
    assert "has no ca.key beside it" in run("cert", "--into", tmp_path, 2, status=2).stderr
    assert contents(tmp_path) == before


def test_cert_reports_a_bad_node_or_folder(tmp_path):
    assert "is not a node" in run("cert", "--into", tmp_path / "new", 1, 0, status=2).stderr
    assert not (tmp_path / "new").exists()
    assert "cannot be written" in run("cert", "--into", write(tmp_path, "") / "in", 1, status=2).stderr


def key_as(identity, encoding=Encoding.PEM, form=PrivateFormat.PKCS8, password=b""):
    return identity.secret.private_bytes(
        encoding, form, BestAvailableEncryption(password) if password else NoEncryption()
    )


def certificate_of(own, *names, **options):
    return own.root.issue(*names, **options).certificate.read_bytes()


BAD_FILES = [
    ("certificate", lambda own: None, "cannot be read: No such file"),
    ("ca", lambda own: b"", "is not PEM text"),
    ("key", lambda own: key_as(own, Encoding.DER), "is not PEM text"),
    ("certificate", key_as, "holds a private key, and no certificate"),
    ("key", lambda own: own.certificate.read_bytes(), "holds a certificate, and no private key"),
    ("key", lambda own: key_as(own.root), "does not match"),
    ("key", lambda own: key_as(own) * 2, "more than one private key"),
    ("key", lambda own: key_as(own, password=b"x"), "is encrypted"),
    ("key", lambda own: key_as(own, form=PrivateFormat.TraditionalOpenSSL, password=b"x"), "is encrypted"),
    ("key", lambda own: key_as(own)[:120], "line 1: this block has no END line"),
    ("key", lambda own: key_as(own).replace(b"\nM", b"\n", 1), "the key is damaged"),
    ("ca", lambda own: own.certificate.read_bytes().replace(b"\nM", b"\nA", 1), "the certificate is damaged"),
    ("certificate", lambda own: certificate_of(own, "ipn:2.0"), "is for ipn:2.0, and this node is ipn:1.0"),
    ("certificate", lambda own: own.root.certificate.read_bytes(), "has no node ID"),
    ("certificate", lambda own: certificate_of(own, "ipn:1.0", signs=False), "without digitalSignature"),
    (
        "certificate",
        lambda own: certificate_of(own, "ipn:1.0", purposes=(CLIENT_AUTH, SERVER_AUTH)),
        "without id-kp-bundleSecurity",
    ),
    (
        "certificate",
        lambda own: certificate_of(own, "ipn:1.0", purposes=(BUNDLE_SECURITY,)),
        "lacks clientAuth",
    ),
]


@pytest.mark.parametrize(("key", "content", "words"), BAD_FILES)
def test_a_bad_file_gets_an_error_that_names_its_key_and_shows_no_secret(tmp_path, key, content, words):
    own = Identity(tmp_path).issue("ipn:1.0")
    if (data := content(own)) is not None:
        (tmp_path / "bad").write_bytes(data)
    with pytest.raises(InputError) as caught:
        load_config(write(tmp_path, "[dtn]\nnode = 1\n" + own.toml().replace(own.table()[key], "bad")))
    assert f"dtn.tls.{key}: {tmp_path}/bad: " in str(caught.value) and words in str(caught.value)
    assert own.key.read_text().splitlines()[2][:20] not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_one_file_may_hold_the_key_and_the_certificate_as_windows_saves_them(tmp_path, encoding):
    own = Identity(tmp_path).issue("ipn:1.0")
    text = f"Bag Attributes\n{key_as(own, form=PrivateFormat.TraditionalOpenSSL).decode()}{own.certificate.read_text()}"
    (tmp_path / "both").write_text(text, encoding, newline="\r\n")
    table = own.toml().replace(str(own.key), "both").replace(str(own.certificate), "both")
    assert load_config(write(tmp_path, f"[dtn]\nnode = 1\n{table}")).dtn.tls.key == str(tmp_path / "both")


def test_check_and_the_daemon_refuse_a_bad_file_and_check_only_warns_of_an_expired_one(tmp_path):
    table = Identity(tmp_path).issue("ipn:1.0", days=(-9, -1)).toml()
    assert "expired at" in run("check", write(tmp_path, f"[dtn]\nnode = 1\n{table}")).stderr
    path = write(tmp_path, f"[dtn]\nnode = 2\n{table}")
    for command in (("check", path), ("daemon", "--config", path)):
        assert "is for ipn:1.0, and this node is ipn:2.0" in run(*command, status=2).stderr


def test_version_3_is_an_error_where_tls_is_required_and_a_pasted_key_is_not_repeated(tmp_path):
    own = Identity(tmp_path).issue("ipn:1.0")
    text = f"[dtn]\nnode = 1\npeer = [{{ node = 2, version = 3 }}]\n{own.toml()}"
    with pytest.raises(InputError, match=r"dtn.peer\[0\].version: is 3, which has no TLS"):
        load_config(write(tmp_path, text))
    assert not load_config(write(tmp_path, text + "required = false")).dtn.tls.required
    with pytest.raises(
        InputError, match=r"dtn.tls.key: must be the path of a file, and not its content \(line 6\)$"
    ):
        load_config(write(tmp_path, text.replace(f'"{own.key}"', f'"""{own.key.read_text()}"""')))


@pytest.mark.parametrize(
    "address",
    [
        "relay.example",
        "relay.example:0",
        "10.0.0.300:4556",
        "::1:4556",
        "a..b:1",
        "tcp://a:1",
        f"{'a' * 64}:1",
    ],
)
def test_a_peer_address_that_is_neither_an_ip_address_nor_a_host_name_is_refused(tmp_path, address):
    with pytest.raises(InputError, match="is not an address and port"):
        load_config(write(tmp_path, f'[dtn]\nnode = 1\npeer = [{{ node = 2, address = "{address}" }}]'))
