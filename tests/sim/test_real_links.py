"""Acquisition, antennas and orbit error, in the simulator."""

import json
from dataclasses import replace
from itertools import pairwise

import pytest
from msgspec import structs

from spaceospf.model.schedule import merge
from spaceospf.orbit.tracking import Track
from spaceospf.ospf.config import RoutingConfig
from spaceospf.ospf.space import orbit_error, prediction
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.configs import Configs
from spaceospf.scenario.plan import contact_plan
from spaceospf.sim.simulation import Simulation
from tests.support import run, scenario, write


def network(shell="", west="", east="", extra="", duration="40min", slots=10):
    """Each station is handed over about every 14 minutes, and sees one or two satellites."""
    return f"""
        start = 2026-04-28T00:00:00Z
        duration = "{duration}"
        [[constellation]]
        name = "sat"
        walker = {{ pattern = "delta", planes = 1, per_plane = {slots}, altitude_km = 2000, inclination_deg = 0 }}
        {shell}
        [[site]]
        name = "west"
        lat_deg = 0
        lon_deg = -78
        {west}
        [[site]]
        name = "east"
        lat_deg = -1
        lon_deg = 37
        {east}
        [[flow]]
        from = "west"
        to = "east"
        per_second = 2
        [[flow]]
        from = "east"
        to = "west"
        per_second = 2
        {extra}
    """


def simulate(folder, text, seed=0):
    log = []
    simulation = Simulation(
        scenario(folder, text), seed, on_log=lambda spec, entry: log.append(f"{spec.name}: {entry.text}")
    )
    return simulation.finish(), log, simulation


def undelivered(report):
    return [flow["sent"] - flow["delivered"] for flow in report["flows"]]


def contacts_of(plan, name):
    """The windows of each of a router's links, by neighbor."""
    own = [c for c in plan.contacts if c.source == name]
    return {
        far: merge((c.start, c.end) for c in own if c.destination == far)
        for far in {c.destination for c in own}
    }


def tracked_at(folder, text, name, time):
    plan = contacts_of(contact_plan(scenario(folder, text)), name)
    return max((end, far) for far, windows in plan.items() for start, end in windows if start <= time < end)[
        1
    ]


def test_acquisition_delays_the_start_of_each_contact_and_not_its_end(tmp_path):
    ideal = contacts_of(contact_plan(scenario(tmp_path, network())), "west")
    real = contacts_of(contact_plan(scenario(tmp_path, network(west='acquisition = "20s"'))), "west")
    assert len(ideal) > 3 and real.keys() == ideal.keys()
    for far, ((start, end),) in ideal.items():
        assert real[far] == (pytest.approx((start and start + 20, end), abs=0.002),)


def test_acquisition_costs_no_withdrawal_no_loss_and_no_flooding(tmp_path):
    ideal, _, _ = simulate(tmp_path, network())
    real, _, _ = simulate(tmp_path, network(west='acquisition = "20s"', east='acquisition = "45s"'))
    assert real["handovers"] >= 5 and undelivered(real) == [0, 0]
    assert real["control"]["links_withdrawn"] == 0
    assert real["control"]["lsas_originated"] <= ideal["control"]["lsas_originated"]


@pytest.mark.parametrize("policy", ["longest", "highest", "nearest"])
def test_two_antennas_lose_nothing_and_withdraw_no_link(tmp_path, policy):
    keys = f'antennas = 2\nacquisition = "8s"\nhandover = "{policy}"'
    report, _, simulation = simulate(
        tmp_path, network("orbit_error_km = 80", keys, keys, duration="20min", slots=20)
    )
    assert report["handovers"] >= 3 and undelivered(report) == [0, 0]
    assert report["control"]["links_withdrawn"] == 0
    start, end = simulation.scenario.start, simulation.scenario.end
    history = simulation.network.channel_model.history(start, end)
    counts = {
        sum(21 in pair for pair in history.links_up(time, time)) for time in range(int(start) + 9, int(end))
    }
    assert counts == {1, 2}


def test_with_one_antenna_the_gap_is_the_acquisition_time(tmp_path):
    text = network(west='antennas = 1\nacquisition = "8s"')
    windows = sorted(
        w for own in contacts_of(contact_plan(scenario(tmp_path, text)), "west").values() for w in own
    )
    gaps = [later[0] - earlier[1] for earlier, later in pairwise(windows)]
    assert len(gaps) >= 2 and gaps == pytest.approx([8] * len(gaps), abs=0.002)

    report, _, _ = simulate(tmp_path, text)
    assert report["control"]["links_withdrawn"] == 0 and [flow["lost"] for flow in report["flows"]] == [0, 0]
    assert all(2 * 8 * len(gaps) - 2 <= missing <= (2 * 8 + 1) * len(gaps) for missing in undelivered(report))


@pytest.mark.parametrize("kind", ["link", "router"])
def test_a_station_that_loses_its_only_link_moves_its_antenna_to_another_satellite(tmp_path, kind):
    keys = {"west": 'antennas = 1\nacquisition = "8s"', "duration": "200s", "slots": 20}
    victim = tracked_at(tmp_path, network(**keys), "west", 100)
    fault = f'link = ["west", "{victim}"]' if kind == "link" else f'router = "{victim}"'
    report, _, _ = simulate(tmp_path, network(**keys, extra=f"[[fault]]\nat = 100\n{fault}"))
    # The dead interval, the acquisition, and the exchange with the new satellite.
    assert all(2 * (3 + 8) <= missing <= 2 * (4 + 8 + 3) for missing in undelivered(report))


def test_a_station_that_restarts_gets_a_link_again(tmp_path):
    crash = '[[fault]]\nat = 100\nuntil = 400\nrouter = "west"'
    text = network(west='antennas = 1\nacquisition = "8s"', extra=crash, duration="500s", slots=20)
    report, _, _ = simulate(tmp_path, text)
    assert all(missing <= 2 * (300 + 8 + 6) for missing in undelivered(report))


def test_the_plan_is_renewed_without_a_gap_or_a_withdrawal(tmp_path):
    keys = 'antennas = 2\nacquisition = "8s"'
    text = 'routing.max_stability_period = "10min"\n' + network("orbit_error_km = 50", keys, keys)
    report, _, _ = simulate(tmp_path, text)
    assert undelivered(report) == [0, 0] and report["control"]["links_withdrawn"] == 0


def test_the_channel_ignores_tracks_beyond_the_antennas_and_in_the_past(tmp_path):
    loaded = scenario(tmp_path, network(west='antennas = 1\nacquisition = "8s"', slots=20))
    model, now = ChannelModel(loaded), loaded.start + 50
    model.point_antennas(21, now, [Track(now - 40, now + 100, far, now - 32, 0) for far in range(1, 21)])
    assert sum(model.is_pointed(21, far, now) for far in range(1, 21)) == 1

    far = loaded.router(tracked_at(tmp_path, network(slots=20), "west", 50)).number
    model.point_antennas(21, now, [Track(now - 40, now + 100, far, now - 32, 0)])
    link = model.link_directions[far][21]
    assert [link.arrival(now + s) is not None for s in (-10, 7.9, 8.1, 99, 101)] == [
        False,
        False,
        True,
        True,
        False,
    ]


def test_routers_that_are_told_the_uncertainty_lose_nothing(tmp_path):
    report, log, _ = simulate(tmp_path, network("orbit_error_km = 150"))
    assert undelivered(report) == [0, 0] and report["control"]["links_withdrawn"] == 0
    assert not [line for line in log if "stale" in line]


def test_routers_that_are_not_told_warn_and_stop_losing_packets(tmp_path):
    text = "timers.hello_interval = 1\n" + network(
        "orbit_error_km = 100\nuncertainty_km = 0", duration="5h", slots=7
    )
    report, log, simulation = simulate(tmp_path, text.replace("lat_deg = -1", "lat_deg = 0"))
    assert any("early, so our orbital elements look stale" in line for line in log)
    # Within one orbit, which takes under 2.5 hours, every satellite has passed a station.
    gaps = [start for flow in report["flows"] for start, _ in flow["gaps"]]
    assert gaps and max(gaps) < 2.5 * 3600
    last = [entry for entry in log[len(log) * 2 // 3 :] if "withdrawn" in entry]
    assert last == [] and simulation.scenario.routers["sat-0-0"].uncertainty_km == 0


def test_a_fault_in_the_middle_of_a_pass_is_not_taken_for_orbit_error(tmp_path):
    victim = tracked_at(tmp_path, network(), "west", 60)
    _, log, _ = simulate(
        tmp_path,
        network(extra=f'[[fault]]\nat = 60\nuntil = 80\nlink = ["west", "{victim}"]', duration="3min"),
    )
    assert any("withdrawn" in line for line in log) and not any("stale" in line for line in log)


def test_a_neighbor_that_does_not_know_margins_is_told_of_them_as_outages(tmp_path, monkeypatch):
    """The satellites act as an older release does: they neither send nor read the new TLVs."""
    encode, update = SpaceRouterLsa.encode, prediction._update_uncertainties

    def update_if_station(ospf, link):
        if ospf.name.startswith("sat"):
            link.own_acquisition_s = link.remote_acquisition_s = 0.0
        else:
            update(ospf, link)

    monkeypatch.setattr(
        SpaceRouterLsa,
        "encode",
        lambda lsa: encode(replace(lsa, uncertainty_km=None) if lsa.name.startswith("sat") else lsa),
    )

    def old_config(configs, spec, time, for_node=Configs.for_node):
        config = for_node(configs, spec, time)
        return structs.replace(config, routing=RoutingConfig(derive=not spec.name.startswith("sat")))

    monkeypatch.setattr(Configs, "for_node", old_config)
    monkeypatch.setattr(prediction, "_update_uncertainties", update_if_station)
    monkeypatch.setattr(orbit_error, "review", lambda ospf: None)
    report, _, _ = simulate(
        tmp_path, network("orbit_error_km = 80", 'acquisition = "20s"', 'antennas = 2\nacquisition = "8s"')
    )
    assert report["handovers"] >= 5 and undelivered(report) == [0, 0]
    assert report["control"]["links_withdrawn"] == 0


def test_the_seed_decides_the_true_orbits_and_contacts_follow_the_published_ones(tmp_path):
    loaded = scenario(tmp_path, network("orbit_error_km = 100\nuncertainty_km = 0"))
    first, again, other = (
        ChannelModel(loaded, seed).history(loaded.start, loaded.end).up for seed in (1, 1, 2)
    )
    assert first == again != other
    assert contact_plan(loaded).contacts == contact_plan(scenario(tmp_path, network())).contacts


def test_contacts_lists_what_the_antennas_will_track(tmp_path):
    file = write(tmp_path, network(west="antennas = 1\nacquisition = 8", slots=20))
    spans = [
        (c["start"], c["end"])
        for c in json.loads(run("contacts", file, "--format", "json").stdout)["contacts"]
        if c["from"] == "west"
    ]
    assert spans[0][0] == 8 and all(a[1] <= b[0] for a, b in pairwise(spans))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"west": "antennas = 0"}, "site[0].antennas"),
        ({"west": 'handover = "highst"'}, '"highest"'),
        ({"west": 'acquisition = "2h"'}, "site[0].acquisition: is too long"),
        ({"shell": "orbit_error_km = -1"}, "constellation[0].orbit_error_km"),
    ],
)
def test_an_invalid_value_is_reported(tmp_path, keys, message):
    assert message in run("check", write(tmp_path, network(**keys)), status=2).stderr


def test_a_file_of_sites_can_give_each_its_antennas(tmp_path):
    write(
        tmp_path,
        "name,lat,lon,Antennas,acquisition,handover\na,0,0,2,8,nearest\nb,0,9,,1.5min,\n",
        "sites.csv",
    )
    loaded = scenario(
        tmp_path, network(extra='[[site]]\nfile = "sites.csv"\nantennas = 3\nacquisition = "5s"')
    )
    specs = [loaded.router(name) for name in "ab"]
    assert [(spec.antennas, spec.handover) for spec in specs] == [(2, "nearest"), (3, "longest")]
    assert [{link.acquisition_s for link in loaded.links if link.b == spec} for spec in specs] == [{8}, {90}]
