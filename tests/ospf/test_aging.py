"""Every LSA expires (RFC 2328 14, RFC 1793 2.3). Router 99 does not exist, so it is never reachable."""

import pytest

from spaceospf.model.time import LAST_INSTANT
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, Lsa
from spaceospf.ospf.wire.lsa_ospfv3 import RouterLsa
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.ospf.wire.packets import LinkStateUpdate
from tests.hosts import colony
from tests.ospf.pump import Pump, planned

HOUR, DAY = 3600, 86400
ENDLESS = SpaceRouterLsa(LAST_INSTANT).encode()


def quiet_pair(kind):
    """Hellos are hours apart, so that months pass quickly."""
    if kind == "colony":
        slow = ("= 1\ndead_interval = 4", "= 600\ndead_interval = 2400")
        return Pump([colony(n, "eth0").replace(*slow) for n in (1, 2)], [(1, 2)])
    configs = [planned(n, {3 - n: [(0, 99 * DAY)]}, 'max_stability_period = "30d"') for n in (1, 2)]
    return Pump([text.replace('"space"', '"space"\nhello_interval = 16000') for text in configs], [(1, 2)])


@pytest.mark.parametrize(
    ("kind", "lsa_type", "body", "age", "lifetime_s"),
    [
        pytest.param("colony", lsa.ROUTER, RouterLsa(0x13, ()).encode(), DO_NOT_AGE, HOUR, id="standard"),
        pytest.param("space", lsa.SPACE_ROUTER, ENDLESS, 0, HOUR, id="space without DoNotAge"),
        pytest.param("space", lsa.SPACE_ROUTER, ENDLESS, DO_NOT_AGE, 61 * DAY, id="space"),
        pytest.param("space", lsa.U_BIT | lsa.AREA_SCOPE | 100, b"what", DO_NOT_AGE, 61 * DAY, id="unknown"),
    ],
)
def test_an_lsa_that_is_not_refreshed_is_flushed_whatever_validity_it_states(
    kind, lsa_type, body, age, lifetime_s
):
    pump, key = quiet_pair(kind), (lsa_type, 0, 99)
    pump.run_until(20)
    pump.forge(2, 1, LinkStateUpdate((Lsa.build(key, 1, body, age),)))
    pump.run_until(20 + lifetime_s - 1)
    assert key in pump.database(1)
    pump.run_until(20 + lifetime_s + 10)
    assert key not in pump.database(1)
    flushed = [
        item.header.key for u in pump.bodies(LinkStateUpdate) for item in u.lsas if item.header.is_max_age
    ]
    assert flushed == [key]
    assert "fd00::2/128" in pump.nodes[1].routes
