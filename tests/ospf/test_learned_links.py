"""A link between routers that discover each other is first flooded as tuples, and then derived."""

import pytest

from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa
from tests.ospf.pump import Pump


def satellite(number):
    return f"""router_id = {number}
        address = "fd00::{number}"
        interface = [{{ name = "eth0", kind = "space" }}]
        [trajectory.kepler]
        epoch = 2026-04-28T00:00:00Z
        semi_major_axis_km = 7158
        true_anomaly_deg = {30 * number}
    """


@pytest.mark.parametrize("later_s", [0.03, 0.3, 0.9])
def test_the_route_stays_while_min_ls_interval_delays_the_listing_of_one_end(later_s):
    pump = Pump([satellite(1), satellite(2)], [(1, 2)])
    pump.delay_s = 0.001
    del pump.nodes[2]
    pump.run_until(later_s)
    pump.boot(2)
    pump.run_for(0.2)
    for _ in range(1000):
        assert [bool(node.routes) for node in pump.nodes.values()] == [True, True]
        pump.run_for(0.01)
    assert not list(pump.area(1).database.contents(SpaceLinkLsa))
