"""Prefix filters, compared with `ipaddress`."""

import random
from ipaddress import IPv4Network, IPv6Network

import pytest

from spaceospf import InputError
from spaceospf.model.prefix_filter import PrefixFilter

PREFIXES = [
    "::/0",
    "fd00::/8",
    "fd00:1::/48",
    "0.0.0.0/0",
    "10.0.0.0/8",
    "10.1.0.0/16",
    "10.9.1.0/24",
    "11.0.0.0/8",
]


@pytest.mark.parametrize(
    ("value", "permitted"),
    [
        (True, PREFIXES),
        (False, []),
        ([], []),
        (["10.0.0.0/8", "::/0"], [*PREFIXES[:3], *PREFIXES[4:7]]),
        (["::/0 exact", "10.0.0.0/8 exact"], ["::/0", "10.0.0.0/8"]),
        (["10.0.0.0/8 ge 9 le 16"], ["10.1.0.0/16"]),
        (["::/0 ge 1"], ["fd00::/8", "fd00:1::/48"]),
        (["deny 10.9.0.0/16", "permit  10.0.0.0/8"], ["10.0.0.0/8", "10.1.0.0/16"]),
        (["10.0.0.0/8", "deny 10.9.0.0/16"], PREFIXES[4:7]),
    ],
)
def test_the_first_matching_entry_decides(value, permitted):
    assert list(filter(PrefixFilter.parse(value).permits, PREFIXES)) == permitted


@pytest.mark.parametrize(("family", "bits"), [(IPv4Network, 32), (IPv6Network, 128)])
def test_a_plain_entry_matches_the_subnets_of_its_prefix(family, bits):
    generator = random.Random(1)
    networks = [
        family((generator.getrandbits(4) << bits - 4, generator.choice([0, 1, 2, 4, bits])), strict=False)
        for _ in range(40)
    ]
    for outer in networks:
        permits = PrefixFilter([str(outer)]).permits
        assert [permits(str(each)) for each in networks] == [each.subnet_of(outer) for each in networks]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("10.0.0.0/8", "is not a filter; write true, false or a list"),
        ([8], "is not a filter"),
        (["10.0.0.0"], "is not a prefix or a filter entry"),
        (["10.0.0.0/33"], "is not a prefix or a filter entry"),
        (["10.0.0.0/8+"], "is not a prefix or a filter entry"),
        (["10.0.0.1/8"], 'has bits set beyond its length; write "10.0.0.0/8"'),
        (["10.0.0.0/8 le 7"], "matches nothing"),
        (["10.0.0.0/8 ge 24 le 33"], "matches nothing"),
        (["deny ::/0 exact"], "denies every prefix"),
    ],
)
def test_a_wrong_filter_is_explained(value, message):
    with pytest.raises(InputError, match=message):
        PrefixFilter.parse(value)
