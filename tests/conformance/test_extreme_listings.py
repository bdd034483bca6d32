"""Gives running routers SR-LSAs that are well formed, but list their neighbors with extreme values."""

import random

import pytest

from spaceospf.conformance import layers as s
from spaceospf.node.show.views import VIEWS
from spaceospf.ospf.wire.packets import LinkStateUpdate
from tests.ospf.pump import START, Pump
from tests.ospf.test_derived_links import next_hop, satellite

NOW_MS, MAX_WORD = int(START * 1000), 2**32 - 1
TIMES_MS = [0, NOW_MS, NOW_MS + 6000, s.NEVER_MS, 2 * (s.NEVER_MS - MAX_WORD)]
FORGED = ["0.0.0.3", "0.0.0.4", "0.0.0.5", "255.255.255.255"]
TRAJECTORIES = [
    (0, [START, 9000, 0, 0, 0, 0, 40]),
    (0, [START, 9000, 0, 180, 0, 0, 0]),
    (0, [START, 6400, 0, 90, 0, 0, 0]),
    (0, [START, 53000, 0.87, 63, 0, 0, 0]),
    (1, [START, 16.4, 0.001, 0, 0, 0, 30, 0.5]),
    (1, [START - 3e8, 15, 0.001, 50, 0, 0, 30, 0.01]),
    (2, [0, 170, 0, 0]),
    (2, [90, 0, 0, 89]),
]


def extreme_lsa(router, chance):
    pick = chance.choice
    method, parameters = pick(TRAJECTORIES)
    windows = [
        s.AntennaWindow(
            router=f"0.0.0.{pick([0, 1, 3, 4])}", begin_ms=pick([0, MAX_WORD]), period_ms=period_ms
        )
        for period_ms in chance.choices([1, 5000, MAX_WORD], k=pick([0, 8]))
    ]
    tlvs = [
        s.ValidityTlv(until=NOW_MS + 3_600_000),
        s.FlagsTlv(flags="HonorsNoTransit"),
        s.CoordinatesTlv(method=method, issued=NOW_MS, parameters=parameters),
        s.UncertaintyTlv(uncertainty_m=pick([0, 0, 1, MAX_WORD])),
        s.DerivationTlv(large_area=0),
        s.InterfaceTlv(start=pick([0] * 4 + TIMES_MS), end=pick([s.NEVER_MS] * 4 + TIMES_MS)),
        s.AttributesTlv(error_rate=pick([0, 1]), power_w=pick([0, 1e308])),
        s.NeighborsTlv(
            rate_bps=pick([0, 5e-324, 1e6, 1e308]),
            polar_cutoff_deg=pick([0, 0, 5e-324, 90]),
            max_range_km=pick([0, 0, 5e-324, 1e308]),
            acquisition_ms=pick([0, 1, MAX_WORD]),
            runs=[s.NeighborRun(last="0.0.128.0"), s.NeighborRun(first=FORGED[-1], last=FORGED[-1])],
        ),
        *pick([[], [s.AntennaPlanTlv(base=pick(TIMES_MS), windows=windows)]]),
    ]
    return s.SpaceRouterLsa(adrouter=router, tlvs=tlvs)


@pytest.mark.parametrize("large_area", [1, 150], ids=["arrays", "snapshots"])
@pytest.mark.parametrize("seed", range(8))
def test_extreme_listings_of_other_routers_leave_a_working_link_alone(seed, large_area):
    chance, routing = random.Random(seed), f"large_area = {large_area}, max_stability_period = 1800"
    pump = Pump([satellite(n, [3 - n, *[3, 4, 5] * (n == 1)], routing) for n in (1, 2)], [(1, 2)])
    pump.run_until(5)
    update = s.Update(lsalist=[extreme_lsa(router, chance) for router in FORGED])
    pump.forge(2, 1, LinkStateUpdate.decode(bytes(update)))
    pump.run_until(20)
    assert {key.adv_router for key in pump.database(1)} == {1, 2, 3, 4, 5, MAX_WORD}
    assert next_hop(pump, 1, 2) == 2
    for view in VIEWS.values():
        view(pump.nodes[1])
