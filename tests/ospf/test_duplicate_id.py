"""Two routers with one router ID, and the events that must not be mistaken for that."""

import pytest

from tests.hosts import colony
from tests.ospf.pump import Pump, planned

ALWAYS = [(0, 10**6)]


def line(kind, ids):
    """Routers in a line, with these IDs."""
    configs = []
    for place, router_id in enumerate(ids):
        others = {ids[each]: ALWAYS for each in (place - 1, place + 1) if 0 <= each < len(ids)}
        text = (
            planned(router_id, {7: ALWAYS} if router_id in others else others)
            if kind == "space"
            else colony(router_id, "eth0") + 'network = "point-to-multipoint"\n'
        )
        configs.append(text.replace(f"fd00::{router_id}", f"fd00::{place + 1}"))
    return Pump(configs, [(n, n + 1) for n in range(1, len(ids))])


def warned(pump):
    return {number for number, node in pump.nodes.items() if node.log.counters["duplicate_router_ids"]}


@pytest.mark.parametrize("kind", ["space", "colony"])
@pytest.mark.parametrize(
    ("ids", "who"), [((1, 1), {1, 2}), ((1, 2, 1), {2}), ((1, 2, 3, 1), {1, 4}), ((9, 2, 3, 4, 9), {1, 5})]
)
def test_a_duplicate_is_counted_and_logged_at_any_distance(kind, ids, who):
    pump = line(kind, ids)
    pump.run_until(45)
    assert warned(pump) >= who
    assert f"duplicate router ID 0.0.0.{ids[0]}: " in " ".join(pump.log)


def test_space_routers_with_one_id_on_two_interfaces_are_told_apart_by_their_trajectories():
    def satellite(router_id, anomaly_deg, *devices):
        orbit = f"epoch = 2026-04-28T00:00:00Z\nsemi_major_axis_km = 7158\ntrue_anomaly_deg = {anomaly_deg}\n"
        ports = "".join(f'[[interface]]\nname = "{name}"\nkind = "space"\n' for name in devices)
        return f"router_id = {router_id}\n[trajectory.kepler]\n{orbit}{ports}"

    twins = Pump([satellite(1, 0, "a"), satellite(2, 15, "a", "b"), satellite(1, 30, "b")], [(1, 2), (2, 3)])
    parallel = Pump([satellite(1, 0, "a", "b"), satellite(2, 15, "a", "b")], [(1, 2)])
    for pump in (twins, parallel):
        pump.run_until(15)
    assert (warned(twins), warned(parallel)) == ({2}, set())


@pytest.mark.parametrize("kind", ["space", "colony"])
def test_restarts_and_healed_partitions_raise_no_alarm(kind):
    pump = line(kind, (1, 2, 3, 4))
    for cut in (4, 3, 2, 3, 4, None, 2, None):
        pump.passes = lambda a, b, _, cut=cut: max(a, b) != cut
        for is_graceful in (False, True, False):
            pump.run_for(7)
            assert not warned(pump)
            if is_graceful:
                pump.nodes[1].prepare_restart(pump.now)
                pump.run_for(2.5)
            pump.boot(1, pump.nodes[1].restart_state)
    pump.run_for(30)
    assert not warned(pump) and pump.database(1) == pump.database(4)
