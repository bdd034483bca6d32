"""The examples of RFC 9173 Appendix A (Birrane, White and Heiner, 2022), and security blocks built from its text."""

import hmac
import os

import cbor2
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.keywrap import aes_key_unwrap

from spaceospf.dtn.security_rules import KeyFile
from tests.dtn.forge import block, forge, ipn

PLAINTEXT = b"Ready to generate a 32-byte payload"
HMAC_KEY = bytes.fromhex("1a2b" * 8)
KEK, AES128_KEY, AES256_KEY = b"abcdefghijklmnop", b"qwertyuiopasdfgh", b"qwertyuiopasdfgh" * 2
IV = b"Twelve121212"
EXAMPLES = {
    "A.1": bytes.fromhex(
        "9f88070000820282010282028202018202820201820018281a000f4240850b0200005856810101018202820201828201"
        "078203008181820158403bdc69b3a34a2b5d3a8554368bd1e808f606219d2a10a846eae3886ae4ecc83c4ee550fdfb1c"
        "c636b904e2f1a73e303dcd4b6ccece003e95e8164dcc89a156e185010100005823526561647920746f2067656e657261"
        "746520612033322d62797465207061796c6f6164ff"
    ),
    "A.2": bytes.fromhex(
        "9f88070000820282010282028202018202820201820018281a000f4240850c0201005850810102018202820201848201"
        "4c5477656c76653132313231328202018203581869c411276fecddc4780df42c8a2af89296fabf34d7fae70082040081"
        "81820150efa4b5ac0108e3816c5606479801bc04850101000058233a09c1e63fe23a7f66a59c7303837241e070b02619"
        "fc59c5214a22f08cd70795e73e9aff"
    ),
    "A.3": bytes.fromhex(
        "9f88070000820282010282028202018202820201820018281a000f4240850b030000585c820002010182028203008282"
        "0105820300828182015820cac6ce8e4c5dae57988b757e49a6dd1431dc04763541b2845098265bc817241b8182015820"
        "3ed614c0d97f49b3633627779aa18a338d212bf3c92b97759d9739cd50725596850c0401005834810102018202820201"
        "8382014c5477656c76653132313231328202018204008181820150efa4b5ac0108e3816c5606479801bc048507020000"
        "4319012c850101000058233a09c1e63fe23a7f66a59c7303837241e070b02619fc59c5214a22f08cd70795e73e9aff"
    ),
    "A.4": bytes.fromhex(
        "9f88070000820282010282028202018202820201820018281a000f4240850b0300005846438ed6208eb1c1ffb94d9521"
        "75167df0902902064a2983910c4fb2340790bf420a7d1921d5bf7c4721e02ab87a93ab1e0b75cf62e4948727c8b5dae4"
        "6ed2af05439b88029191850c0201005849820301020182028202018382014c5477656c76653132313231328202038204"
        "078281820150220ffc45c8a901999ecc60991dd78b2981820150d2c51cb2481792dae8b21d848cede99b850101000058"
        "2390eab6457593379298a8724e16e61f837488e127212b59ac91f8a86287b7d07630a122ff"
    ),
}

KEY, OTHER_KEY = bytes(range(32)), bytes(range(100, 132))


def rule(service, role, *keys, **options):
    """Return a `[[dtn.security]]` table whose key file has been read."""
    return {"service": service, "role": role, "key_file": KeyFile.of("key", *keys or [KEY]), **options}


def both(role, *keys, **options):
    return [rule(service, role, *keys, **options) for service in ("confidentiality", "integrity")]


def sequence(*items):
    return b"".join(map(cbor2.dumps, items))


def items_of(data):
    return cbor2.loads(b"\x9f" + data + b"\xff")


def _scope_data(to, header, options):
    """The default scope: the primary block, the payload's header and the security block's header."""
    primary = cbor2.loads(forge(to, **options))[0]
    return sequence(7, primary, 1, 1, 0, *header)


def bib(to, payload, key=KEY, **options):
    """Return a BIB with no parameters, for the bundle that `forge` makes of the same arguments."""
    mac = hmac.digest(key, _scope_data(to, (11, 2, 0), options) + cbor2.dumps(payload), "sha384")
    return block(11, 2, sequence([1], 1, 0, ipn(9, 0), [[[1, mac]]]))


def signed(to, payload=b"hello", *blocks, key=KEY, **options):
    return forge(to, payload, bib(to, payload, key, **options), *blocks, **options)


def encrypted(to, payload=b"hello", key=KEY, tag_follows=False, **options):
    iv = os.urandom(12)
    sealed = AESGCM(key).encrypt(iv, payload, _scope_data(to, (12, 2, 1), options))
    data, results = (sealed, []) if tag_follows else (sealed[:-16], [[1, sealed[-16:]]])
    return forge(to, data, block(12, 2, sequence([1], 2, 1, ipn(9, 0), [[1, iv]], [results]), 1), **options)


def open_bundle(data, key=KEY):
    """Decrypt and verify a bundle of ours. Return its payload, the targets of its BIBs, and each key and IV."""
    primary, *others = cbor2.loads(data)
    blocks, verified, used = {each[1]: each for each in others}, [], []

    def scope_data(scope, target, security):
        parts = [scope, *[primary][: bool(scope & 1 and target)]]
        parts += blocks[target][:3] if scope & 2 and target else []
        return sequence(*parts, *(security[:3] if scope & 4 else []))

    for bcb in (each for each in others if each[0] == 12):
        targets, _, _, _, pairs, results = items_of(bcb[4])
        values = dict(pairs)
        content_key = aes_key_unwrap(key, values[3]) if 3 in values else key
        assert len(content_key) == {1: 16, 3: 32}[values[2]]
        for target, [[_, tag]] in zip(targets, results, strict=True):
            aad = scope_data(values[4], target, bcb)
            blocks[target][4] = AESGCM(content_key).decrypt(values[1], blocks[target][4] + tag, aad)
            used.append((content_key, values[1]))
    for each in (each for each in others if each[0] == 11):
        targets, _, _, _, pairs, results = items_of(each[4])
        values = dict(pairs)
        mac_key = aes_key_unwrap(key, values[2]) if 2 in values else key
        for target, [[_, mac]] in zip(targets, results, strict=True):
            content = blocks[target][4] if target else cbor2.dumps(primary)
            text = scope_data(values[3], target, each) + cbor2.dumps(content)
            assert mac == hmac.digest(mac_key, text, {5: "sha256", 6: "sha384", 7: "sha512"}[values[1]])
            verified.append(target)
    return blocks[1][4], sorted(verified), used
