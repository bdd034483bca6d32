"""The `[[dtn.security]]` tables, their patterns and their key files."""

import pytest

from spaceospf.dtn.security_rules import Pattern
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import InputError
from spaceospf.node.config import load_config
from tests.dtn.security.vectors import KEY, OTHER_KEY
from tests.support import write

HEX = KEY.hex()
ENDPOINTS = [
    "ipn:2.1",
    "ipn:22.1",
    "ipn:2.7",
    "ipn:977000.2.1",
    "dtn://gale/in/box",
    "dtn://gale2/",
    "dtn:none",
]


def load(folder, keys=HEX, **changes):
    table = {"service": '"confidentiality"', "role": '"source"', "key_file": '"key"'} | changes
    (folder / "key").write_bytes(keys if isinstance(keys, bytes) else keys.encode())
    text = "[dtn]\nnode = 1\n[[dtn.security]]\n" + "".join(
        f"{key} = {value}\n" for key, value in table.items()
    )
    return load_config(write(folder, text, "router.toml"))


@pytest.mark.parametrize(
    ("pattern", "matched"),
    [
        ("*", ENDPOINTS),
        ("ipn:*.*", ENDPOINTS[:4]),
        ("ipn:2.*", ["ipn:2.1", "ipn:2.7"]),
        ("IPN:02.1", ["ipn:2.1"]),
        ("ipn:*.1", ["ipn:2.1", "ipn:22.1", "ipn:977000.2.1"]),
        ("ipn:0.2.*", ["ipn:2.1", "ipn:2.7"]),
        ("ipn:977000.*.*", ["ipn:977000.2.1"]),
        ("dtn://gale/*", ["dtn://gale/in/box"]),
        ("dtn://gale*/", ["dtn://gale2/"]),
        ("dtn://*/*/box", ["dtn://gale/in/box"]),
        ("dtn:none", ["dtn:none"]),
    ],
)
def test_a_pattern_matches_whole_numbers_and_names(pattern, matched):
    assert [text for text in ENDPOINTS if Pattern.parse(pattern).matches(Eid.parse(text))] == matched


@pytest.mark.parametrize("pattern", ["", "ipn:2", "ipn:2*.1", "2.*", "dtn://gale", "ipn:1.2.3.*", 2])
def test_a_pattern_that_could_never_match_is_an_error(pattern):
    with pytest.raises(InputError, match="is not a pattern"):
        Pattern.parse(pattern)


@pytest.mark.parametrize(
    "text",
    [
        f"{HEX}\n{OTHER_KEY.hex()}",
        f"\ufeff# new\r\n0x{HEX.upper()}  # since May\r\n\r\n{OTHER_KEY.hex(':')}\r\n",
        f'"{KEY.hex(" ", 4)}"\n{OTHER_KEY.hex()}\n'.encode("utf-16"),
    ],
)
def test_a_key_file_is_read_as_editors_save_it_and_no_repr_shows_it(tmp_path, text):
    config = load(tmp_path, text)
    assert config.dtn.security[0].key_file.keys == (KEY, OTHER_KEY)
    assert HEX[:16] not in repr(config) and "\\x01\\x02" not in repr(config)


@pytest.mark.parametrize(
    ("keys", "changes", "message"),
    [
        ("# nothing", {}, "has 0 keys"),
        (f"{HEX}\n" * 9, {}, "has 9 keys"),
        (HEX[:-1], {}, "line 1: has 63 digits"),
        (HEX[:30], {}, "line 1: has 30 digits"),
        (f"\nkey = {HEX}", {}, "line 2: is not hexadecimal"),
        (b"\xff" + KEY, {}, "is not UTF-8 text"),
        (HEX[:40], {}, "key 1 has 40 digits, and AES needs 32 or 48 or 64"),
        (HEX, {"key_wrap": "false", "variant": '"aes128"'}, "key 1 has 64 digits, and AES needs 32"),
        (HEX, {"key_file": '"absent"'}, "absent: cannot be read"),
        (HEX, {"key_file": f'"{HEX}"'}, "looks like a key"),
        (HEX, {"key": f'"{HEX}"'}, "is not a known key"),
        (HEX, {"variant": '"sha256"'}, "is not for confidentiality"),
        (HEX, {"role": '"acceptor"', "key_wrap": "true"}, "is chosen by the source"),
        (HEX, {"targets": '["primary"]'}, "cannot be encrypted"),
        (HEX, {"targets": "[10]"}, "changes at each hop"),
    ],
    ids=lambda value: value if isinstance(value, str) and HEX[:8] not in value else "",
)
def test_an_error_names_its_place_and_shows_no_part_of_a_key(tmp_path, keys, changes, message):
    with pytest.raises(InputError, match=r"dtn\.security\[0\]") as caught:
        load(tmp_path, keys, **changes)
    assert message in str(caught.value) and HEX[:12] not in str(caught.value)
