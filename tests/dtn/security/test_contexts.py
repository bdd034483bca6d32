"""The security contexts and the block interactions, against the examples and the text of RFC 9172 and RFC 9173."""

import hmac
from itertools import combinations

import pytest

from spaceospf.dtn.inspect import describe
from spaceospf.dtn.security.contexts import Parameters, SecurityError, wrap_key
from spaceospf.dtn.security.operations import SecuredBundle
from spaceospf.dtn.security.policy import SecurityPolicy
from spaceospf.dtn.security_rules import SecurityRule
from spaceospf.dtn.wire.admin import Reason
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.eid import Eid
from spaceospf.formats.toml import convert
from spaceospf.model.errors import Malformed
from spaceospf.model.steps import finish
from tests.dtn.forge import block, forge, ipn
from tests.dtn.net import noise
from tests.dtn.security.vectors import (
    AES128_KEY,
    AES256_KEY,
    EXAMPLES,
    HMAC_KEY,
    IV,
    KEK,
    KEY,
    OTHER_KEY,
    PLAINTEXT,
    bib,
    both,
    encrypted,
    open_bundle,
    rule,
    sequence,
    signed,
)

SOURCE = Eid.parse("ipn:2.1")
INTEGRITY, CONFIDENTIALITY = rule("integrity", "acceptor", HMAC_KEY), "confidentiality"
ACCEPTORS = {
    "A.1": [INTEGRITY],
    "A.2": [rule(CONFIDENTIALITY, "acceptor", KEK)],
    "A.3": [INTEGRITY, rule(CONFIDENTIALITY, "acceptor", AES128_KEY)],
    "A.4": [INTEGRITY, rule(CONFIDENTIALITY, "acceptor", AES256_KEY)],
}
SCOPES = [
    list(some) for n in range(4) for some in combinations(["primary", "target_header", "security_header"], n)
]


def original(*blocks):
    options = {
        "source": ipn(2, 1),
        "report_to": ipn(2, 1),
        "created": 0,
        "sequence": 40,
        "lifetime": 1_000_000,
    }
    return forge(ipn(1, 2), PLAINTEXT, *blocks, crc_type=0, **options)


def passed(data, rules, node="1"):
    """Return a received bundle after the rules of a node have been applied."""
    bundle = Bundle.decode(data)
    policy = SecurityPolicy((node,), convert("test", rules, tuple[SecurityRule, ...]))
    return finish(policy.for_received(bundle).apply(bundle)).encode()


def refusal(data, rules, node="1"):
    with pytest.raises(SecurityError) as caught:
        passed(data, rules, node)
    return caught.value.reason


def test_the_four_examples_are_produced_byte_for_byte():
    a1, a2, a4 = (SecuredBundle(Bundle.decode(original())) for _ in range(3))
    finish(a1.sign((11, 2, 0), SOURCE, Parameters(11, "sha512", 0), HMAC_KEY, [1]))
    finish(
        a2.encrypt(
            (12, 2, 1), SOURCE, Parameters(12, "aes128", 0, wrap_key(KEK, AES128_KEY), IV), AES128_KEY, [1]
        )
    )
    a3 = SecuredBundle(Bundle.decode(original(block(7, 2, 300))))
    finish(a3.sign((11, 3, 0), Eid.parse("ipn:3.0"), Parameters(11, "sha256", 0), HMAC_KEY, [0, 2]))
    finish(a3.encrypt((12, 4, 1), SOURCE, Parameters(12, "aes128", 0, iv=IV), AES128_KEY, [1]))
    finish(a4.sign((11, 3, 0), SOURCE, Parameters(11, "sha384", 7), HMAC_KEY, [1]))
    finish(a4.encrypt((12, 2, 1), SOURCE, Parameters(12, "aes256", 7, iv=IV), AES256_KEY, [3, 1]))
    assert [each.bundle.encode().hex() for each in (a1, a2, a3, a4)] == [
        each.hex() for each in EXAMPLES.values()
    ]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_acceptor_turns_each_example_back_into_its_original(name):
    assert passed(EXAMPLES[name], ACCEPTORS[name]) == original(*[block(7, 2, 300)] * (name == "A.3"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_verifier_leaves_each_example_as_it_is(name):
    verifiers = [each | {"role": "verifier"} for each in ACCEPTORS[name]]
    assert passed(EXAMPLES[name], verifiers, node="5") == EXAMPLES[name]


def test_a_primary_block_may_also_be_signed_without_the_byte_string_of_example_a3():
    """RFC 9173 3.7, step 5, appends the canonical form of the primary block as it is."""
    primary = Bundle.decode(original()).primary.encoded
    framed, plain = (
        hmac.digest(HMAC_KEY, b"\0" + head + primary, "sha256") for head in (bytes([0x58, len(primary)]), b"")
    )
    assert framed in EXAMPLES["A.3"]
    data = EXAMPLES["A.3"].replace(framed, plain)
    assert passed(data, ACCEPTORS["A.3"]) == original(block(7, 2, 300))
    # The BCB has an empty scope, so only the BIB covers the lifetime, which ends the primary block.
    assert refusal(data.replace(primary, primary[:-1] + b"\0"), ACCEPTORS["A.3"]) is Reason.FAILED_SECURITY


@pytest.mark.parametrize("name", EXAMPLES)
def test_no_flipped_bit_changes_the_payload_that_is_accepted_or_a_protected_primary_block(name):
    expected = Bundle.decode(original())
    for index in range(8 * len(data := EXAMPLES[name])):
        altered = (int.from_bytes(data) ^ 1 << index).to_bytes(len(data))
        try:
            result = Bundle.decode(passed(altered, ACCEPTORS[name]))
        except (SecurityError, Malformed):
            continue
        assert result.payload.data == PLAINTEXT
        assert name in ("A.1", "A.2") or result.primary == expected.primary


@pytest.mark.parametrize("scope", SCOPES, ids=" ".join)
@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize(("sha", "aes"), [("sha256", "aes128"), ("sha384", "aes256"), ("sha512", "aes256")])
def test_every_variant_scope_and_key_mode_is_read_by_a_second_implementation(sha, aes, wraps, scope):
    key, payload = KEY[: 16 if aes == "aes128" else 32], noise(600_000)
    options = {"key_wrap": wraps, "scope": scope}
    rules = [
        rule(CONFIDENTIALITY, "source", key, variant=aes, targets=["payload", 200], **options),
        rule("integrity", "source", key, variant=sha, targets=["primary", "payload", 200, 201], **options),
    ]
    data = passed(
        forge(ipn(1, 1), payload, block(200, 2, b"secret"), block(201, 3, b"open"), crc_type=0), rules, "5"
    )
    found, verified, used = open_bundle(data, key)
    assert found == payload and verified == [0, 1, 2, 3]
    assert len(set(used)) == len(used) == 3 and b"secret" not in data and b"open" in data
    accepted = Bundle.decode(passed(data, both("acceptor", OTHER_KEY, key)))
    assert [each.data for each in (*accepted.extensions, accepted.payload)] == [b"secret", b"open", payload]


def test_default_parameters_and_a_tag_that_follows_the_ciphertext_are_accepted():
    for data, service in [
        (signed(ipn(1, 1)), "integrity"),
        (encrypted(ipn(1, 1)), CONFIDENTIALITY),
        (encrypted(ipn(1, 1), tag_follows=True), CONFIDENTIALITY),
    ]:
        assert Bundle.decode(passed(data, [rule(service, "acceptor")])).payload.data == b"hello"


def test_a_primary_block_to_which_a_relay_has_given_another_crc_is_accepted():
    data = forge(ipn(1, 1), b"hello", bib(ipn(1, 1), b"hello"), crc_type=1)
    assert Bundle.decode(passed(data, [rule("integrity", "acceptor")])).payload.data == b"hello"


def test_the_source_removes_the_crcs_of_its_targets_and_an_acceptor_on_the_way_restores_them():
    plain = forge(ipn(1, 1))
    data = passed(plain, [rule("integrity", "source", targets=["primary", "payload"])], "5")
    assert (Bundle.decode(data).primary.crc_type, Bundle.decode(data).payload.crc_type) == (0, 0)
    assert passed(data, [rule("integrity", "acceptor")], "6") == plain


@pytest.mark.parametrize(("scope", "bibs"), [(["primary"], 2), (["security_header"], 1)])
def test_a_gateway_that_encrypts_splits_a_bib_with_other_targets_if_that_keeps_it_valid(scope, bibs):
    signing = rule("integrity", "source", targets=["primary", "payload"], scope=scope)
    data = passed(passed(forge(ipn(1, 1)), [signing], "5"), both("source"), "6")
    blocks = describe(data)["blocks"]
    assert (
        sorted(each["says"] == "encrypted" for each in blocks if each["type"] == 11) == [False, True][-bibs:]
    )
    assert open_bundle(data)[:2] == (b"hello", [0, 1])


def test_a_gateway_adds_no_second_operation_and_no_bib_to_ciphertext():
    assert passed(data := signed(ipn(1, 1)), [rule("integrity", "source", OTHER_KEY)], "5") == data
    unmarked = forge(ipn(1, 1), b"ciphertext", asb(12, 2, [1]))
    assert passed(unmarked, both("source"), "5") == unmarked


def asb(kind, number, targets, context=None, parameters=((1, bytes(12)),), flags=0):
    pairs = [list(map(list, parameters))] if kind == 12 else []
    results = [[[1, bytes(16)]]] * len(targets)
    return block(
        kind, number, sequence(targets, context or kind - 10, len(pairs), ipn(9, 0), *pairs, results), flags
    )


@pytest.mark.parametrize(
    ("service", "blocks", "reason"),
    [
        ("integrity", [], Reason.MISSING_SECURITY),
        ("integrity", [asb(11, 2, [0])], Reason.MISSING_SECURITY),
        ("integrity", [asb(11, 2, [1])], Reason.FAILED_SECURITY),
        ("integrity", [asb(11, 2, [1], context=99)], Reason.UNKNOWN_SECURITY),
        ("integrity", [block(11, 2, b"junk")], Reason.UNKNOWN_SECURITY),
        ("integrity", [asb(11, 2, [1]), asb(11, 3, [1])], Reason.CONFLICTING_SECURITY),
        ("integrity", [asb(11, 2, [1, 2])], Reason.CONFLICTING_SECURITY),
        ("integrity", [asb(11, 2, [1, 9])], Reason.CONFLICTING_SECURITY),
        ("integrity", [asb(11, 2, [1]), asb(12, 3, [1, 2])], Reason.UNEXPECTED_SECURITY),
        ("integrity", [asb(11, 2, [1]), asb(12, 3, [2])], Reason.MISSING_SECURITY),
        (CONFIDENTIALITY, [], Reason.MISSING_SECURITY),
        (CONFIDENTIALITY, [block(200, 3, b""), asb(12, 2, [3])], Reason.MISSING_SECURITY),
        (CONFIDENTIALITY, [asb(12, 2, [1])], Reason.FAILED_SECURITY),
        (CONFIDENTIALITY, [asb(12, 2, [1], parameters=[(1, b"short")])], Reason.UNKNOWN_SECURITY),
        (CONFIDENTIALITY, [asb(12, 2, [0, 1])], Reason.CONFLICTING_SECURITY),
        (CONFIDENTIALITY, [asb(12, 2, [1]), asb(12, 3, [2])], Reason.CONFLICTING_SECURITY),
    ],
)
@pytest.mark.parametrize("node", ["1", "5"], ids=["destination", "relay"])
def test_each_fault_has_its_reason_code(service, blocks, reason, node):
    assert refusal(forge(ipn(1, 1), b"hello", *blocks), [rule(service, "verifier")], node) == reason


def test_a_true_bib_on_other_blocks_does_not_vouch_for_the_payload():
    data = passed(forge(ipn(1, 1)), [rule("integrity", "source", targets=["primary"])], "5")
    assert refusal(data, [rule("integrity", "acceptor")]) == Reason.MISSING_SECURITY
    strict = [INTEGRITY | {"targets": ["payload"]}, ACCEPTORS["A.3"][1]]
    assert refusal(EXAMPLES["A.3"], strict) == Reason.MISSING_SECURITY
    assert refusal(encrypted(ipn(1, 1)), both("acceptor")) == Reason.MISSING_SECURITY


def test_the_most_specific_rule_decides_in_either_order():
    rules = [rule("integrity", "acceptor", OTHER_KEY), rule("integrity", "acceptor", source="ipn:9.*")]
    for ordered in (rules, rules[::-1]):
        assert passed(signed(ipn(1, 1)), ordered)
        assert passed(signed(ipn(1, 1), key=OTHER_KEY, source=ipn(8, 1)), ordered)
        assert refusal(signed(ipn(1, 1), key=OTHER_KEY), ordered) == Reason.FAILED_SECURITY


def test_inspect_prints_the_security_blocks():
    assert [each["says"] for each in describe(EXAMPLES["A.3"])["blocks"]] == [
        "blocks 0, 2 by ipn:3.0; BIB-HMAC-SHA2, sha256; scope none",
        "block 1 by ipn:2.1; BCB-AES-GCM, aes128; scope none",
        "300 ms",
        "encrypted",
    ]
