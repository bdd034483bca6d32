"""Queries from Madrid to a sensor field on Mars. Expected values are computed directly from the readings."""

import math
from statistics import fmean

import pytest
from msgspec.structs import replace

from spaceospf import InputError
from spaceospf.model.time import Duration
from spaceospf.scenario.proximity import send_query
from spaceospf.sim.simulation import Simulation
from tests.support import plan_file, scenario

KM_DEG = math.degrees(1 / 3396.2)
CENTER = f"mars:0,{2.4 * KM_DEG:.6f}"
MEAN = f"mean temperature within 1.3km of {CENTER} where light < 10"
READINGS = "synthetic = { temperature = [-80, -20], light = [0, 20] }"
ALWAYS = [("madrid", "base", 0, 9000, 2)]


def network(folder, *asks, contacts=ALWAYS, extra="", rows=5, columns=6, duration=200):
    """Return a scenario in which sensors are 0.6 km apart, and each is in range of the eight around it."""
    queries = "".join(f'[[query]]\nfrom = "madrid"\nat = 30\nask = "{ask}"\n' for ask in asks)
    return f"""
        plan = "{plan_file(folder, contacts)}"
        duration = {duration}
        site = [{{ name = "base", body = "mars", lat_deg = 0, lon_deg = 0 }}]
        {extra}
        [[field]]
        name = "s"
        base = "base"
        rows = {rows}
        columns = {columns}
        {READINGS}
        {queries}
    """


def matching(loaded, time=0):
    """Return the readings that MEAN selects, computed with plane geometry."""
    sites = {name: mote.spec.trajectory(loaded.start + time) for name, mote in loaded.surface_nodes.items()}
    inside = [n for n, s in sites.items() if math.hypot(s.lat_deg / KM_DEG, s.lon_deg / KM_DEG - 2.4) <= 1.3]
    return {
        n: loaded.surface_nodes[n].reading["temperature"]
        for n in inside
        if loaded.surface_nodes[n].reading["light"] < 10
    }


def simulate(folder, *asks, **options):
    simulation = Simulation(scenario(folder, network(folder, *asks, **options)))
    return simulation, simulation.finish()


def counter(simulation, name):
    return {mote: station.node.log.counters[name] for mote, station in simulation.surface_nodes.items()}


@pytest.mark.parametrize("mode", ["flood", "greedy"])
def test_a_mean_is_that_of_the_readings_and_only_matching_nodes_send(tmp_path, mode):
    simulation, result = simulate(tmp_path, f"{MEAN} by {mode}")
    expected, (answer,) = matching(simulation.scenario), result["queries"][0]["results"]
    assert 3 < len(expected) < 13 and answer["synthetic"]
    assert (answer["value"], answer["count"]) == (pytest.approx(fmean(expected.values())), len(expected))
    sent = counter(simulation, "diffusion_readings_sent")
    assert sent == {name: name in expected for name in sent}
    assert counter(simulation, "diffusion_data_bytes")["s-0-5"] == 0


def test_greedy_forwarding_does_not_involve_nodes_off_its_path(tmp_path):
    flood, greedy = (simulate(tmp_path, f"{MEAN} by {mode}")[1]["diffusion"] for mode in ("flood", "greedy"))
    assert greedy["interest_bytes"] < 0.7 * flood["interest_bytes"]


def test_several_queries_run_at_once_and_leave_no_state(tmp_path):
    asks = [MEAN.replace("mean", kind) + " every 2s for 10s" for kind in ("min", "max", "count", "")]
    simulation, result = simulate(tmp_path, *asks)
    values = list(matching(simulation.scenario).values())
    *aggregates, raw = (query["results"] for query in result["queries"])
    for results, expected in zip(aggregates, (min(values), max(values), len(values)), strict=True):
        assert [each["value"] for each in results] == [expected] * 5
    assert [[row["temperature"] for row in each["readings"]] for each in raw] == [values] * 5
    assert not simulation.routers["base"].node.queries.serving
    assert not any(station.node.diffusion.gradients for station in simulation.surface_nodes.values())


def test_aggregation_sends_fewer_bytes_than_collecting_everything(tmp_path):
    everything = "temperature, light, lat_deg, lon_deg near mars:0,0"
    mean, raw = (simulate(tmp_path, ask)[1]["diffusion"] for ask in (MEAN, everything))
    assert raw["readings_sent"] == 30
    assert mean["data_bytes"] < raw["data_bytes"] / 4 and mean["bundle_bytes"] < raw["bundle_bytes"] / 4


def test_a_query_sent_while_mars_is_out_of_view_waits_and_is_answered(tmp_path):
    contacts = [("madrid", "base", 0, 25, 2), ("madrid", "base", 150, 900, 2)]
    simulation, result = simulate(tmp_path, MEAN, contacts=contacts)
    (answer,) = result["queries"][0]["results"]
    assert result["converged_after"] < 25 and 150 < answer["time"] < answer["arrived"]
    assert answer["value"] == pytest.approx(fmean(matching(simulation.scenario).values()))


def rover(at):
    """Return a rover with a low light reading. It moves from north to south, out of range of all its neighbors."""
    east = 2.4 * KM_DEG
    move = f"{{ at = {at}, lat_deg = {-1.1 * KM_DEG}, lon_deg = {east} }}"
    fields = f'name = "r", base = "base", lat_deg = {1.1 * KM_DEG}, lon_deg = {east}, moves = [{move}]'
    return f"rover = [{{ {fields}, synthetic = {{ temperature = [40, 40], light = [0, 0] }} }}]\n"


@pytest.mark.parametrize("mode", ["flood", "greedy"])
def test_a_query_recovers_when_its_rover_moves_and_its_relay_fails(tmp_path, mode):
    extra = rover(60) + 'fault = [{ at = 80, router = "s-2-0" }]'
    simulation, result = simulate(tmp_path, f"{MEAN} every 20s for 200s by {mode}", extra=extra, duration=260)
    expected = matching(simulation.scenario)
    assert "r" in expected and "r" in matching(simulation.scenario, 100)
    right = [
        each["value"] == pytest.approx(fmean(expected.values())) for each in result["queries"][0]["results"]
    ]
    # Greedy forwarding uses the failed relay until its beacons time out.
    assert len(right) == 10 and all(right if mode == "flood" else right[:3] + right[-2:])


def test_data_takes_another_gradient_when_its_relay_fails_within_the_round(tmp_path):
    simulation, result = simulate(tmp_path, MEAN, rows=3)
    carried = counter(simulation, "diffusion_data_bytes")
    relay = max(("s-0-0", "s-1-0", "s-2-0"), key=carried.get)
    fault = f'fault = [{{ at = {result["queries"][0]["results"][0]["time"] + 0.5}, router = "{relay}" }}]'
    simulation, result = simulate(tmp_path, MEAN, rows=3, extra=fault)
    assert result["queries"][0]["results"][0]["count"] == len(matching(simulation.scenario)) > 3


def test_no_reading_is_counted_twice_however_many_datagrams_are_lost(tmp_path):
    """Each reading is a power of two, so the sum shows which are included, and a duplicate causes a carry."""
    simulation = Simulation(scenario(tmp_path, network(tmp_path, duration=900)))
    simulation.run_until(simulation.now + 30)
    simulation.network.loss, answers = 0.4, []
    for index, station in enumerate(simulation.surface_nodes.values()):
        station.node.diffusion.publish({"bit": 2.0**index})
    base = simulation.routers["base"]
    base.node.set_time(simulation.now)
    send_query(base.node.queries, "mean bit every 5s for 500s", answers)
    simulation.network.flush_outputs(base, base.node)
    simulation.finish()
    assert len(answers) == 100 and sum(counter(simulation, "diffusion_repeats").values()) > 100
    assert all(round((each["value"] or 0) * each["count"]).bit_count() == each["count"] for each in answers)
    assert fmean(each["count"] for each in answers) > 15


def test_a_query_goes_to_the_closest_base_station(tmp_path):
    contacts = [("madrid", name, 0, 900, 1) for name in ("base", "far")]
    text = network(tmp_path, "name near mars:30,41", "count light near mars:1,1", contacts=contacts).replace(
        "site = [", 'site = [{ name = "far", body = "mars", lat_deg = 30, lon_deg = 40 }, '
    )
    text += '[[rover]]\nname = "r"\nbase = "far"\nlat_deg = 30\nlon_deg = 40.001\n'
    far, near = (query["results"][0] for query in Simulation(scenario(tmp_path, text)).finish()["queries"])
    assert ([row["name"] for row in far["readings"]], near["value"]) == (["r"], 30)


def test_a_query_that_cannot_be_delivered_expires(tmp_path):
    text = network(tmp_path, MEAN, contacts=[("madrid", "base", 0, 25, 2)], rows=1, columns=1, duration=100)
    simulation = Simulation(scenario(tmp_path, text))
    simulation.run_until(simulation.now + 1)
    core = simulation.routers["madrid"].node.diffusion
    core.config = replace(core.config, lifetime=Duration(20))
    assert "expired" in simulation.finish()["queries"][0]["error"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('base = "base"', 'base = "madrid"', "field.0.: base: .* is not on a surface"),
        ("of mars", "of moon", "query.0..ask: nothing on moon can answer"),
        ("where", "wehre", 'query.0..ask: .* did you mean "where"'),
        ("light = [0, 20]", "light = 5", "field.0..synthetic"),
        ("lat_deg = 0", "lat_deg = 90", "within a degree of a pole"),
    ],
)
def test_an_invalid_scenario_is_explained(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        scenario(tmp_path, network(tmp_path, MEAN).replace(old, new))
