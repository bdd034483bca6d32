"""The page's routes, antennas, link utilization and stored bundles, compared with the simulator's own state."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from spaceospf.model.size import format_size
from spaceospf.model.time import Instant
from spaceospf.node.show import views
from spaceospf.node.show.links import antennas
from spaceospf.node.show.web import network_view
from spaceospf.scenario.load import load_scenario
from spaceospf.sim import web_recorder
from spaceospf.sim.simulation import Simulation
from spaceospf.web.document import write_page
from tests.support import RING, plan_file, run_json, scenario, write
from tests.web.browser import delay_s, real_hops, slide, visit
from tests.web.test_page import hops

ANTENNAS = """
start = 2026-04-28T00:00:00Z
duration = "20min"
site = [
    { name = "quito", lat_deg = 0, lon_deg = -78, min_elevation_deg = 10, antennas = 2, acquisition = "30s" },
    { name = "accra", lat_deg = 6, lon_deg = 0, min_elevation_deg = 10, antennas = 2, acquisition = "30s" },
]
flow = [{ from = "quito", to = "accra", per_second = 2 }]
fault = [{ at = "18min", router = "accra" }]

[[constellation]]
name = "sat"
walker = { pattern = "delta", planes = 1, per_plane = 8, altitude_km = 2000, inclination_deg = 0 }
orbit_error_km = 100
"""

BUNDLES = """
duration = "240s"
plan = "plan.txt"
flow = [{ from = "1", to = "3", kind = "bundle", size = "500kB", count = 2, per_second = 1, at = "10s" }]
"""
PLAN = "".join(
    f"a contact +{start} +{end} {a} {b} 25000\na range +{start} +{end} {a} {b} 0\n"
    for near, far, start, end in ((1, 2, 0, 100), (2, 3, 150, 240))
    for a, b in ((near, far), (far, near))
)


def written(folder, text):
    """Run `sim --html`, and return its report, its page and a simulation that will repeat the same run."""
    source = write(folder, text)
    report = run_json("sim", source, "--html", folder / "page.html")
    return report, (folder / "page.html").as_uri(), lambda: Simulation(load_scenario(source))


@pytest.fixture(scope="module")
def orbits(tmp_path_factory):
    return written(tmp_path_factory.mktemp("orbits"), ANTENNAS)


@pytest.fixture(scope="module")
def relay(tmp_path_factory):
    write(folder := tmp_path_factory.mktemp("relay"), PLAN, "plan.txt")
    return written(folder, "start = 2026-01-01T00:00:00Z" + BUNDLES)


def test_recording_does_not_change_the_run(orbits, relay):
    for report, _, simulate in (orbits, relay):
        plain = simulate().finish()
        assert [report[key] for key in ("flows", "links", "control")] == [
            plain[key] for key in ("flows", "links", "control")
        ]


def test_the_path_taken_follows_the_fibs_and_has_the_delay_of_the_probes(browser, orbits):
    report, url, simulate = orbits
    simulation, stretches = simulate(), []
    start, ends = simulation.scenario.start, [simulation.routers[name] for name in ("quito", "accra")]
    with visit(browser, url) as page:
        for at in range(50, 1070, 60):
            simulation.run_until(start + at)
            slide(page, at)
            assert real_hops(page) == [router.spec.name for router in simulation.path(*ends)]
            simulation.run_until(start + at + 2)
            probes = simulation.probes[0]
            measured = probes.delays[np.searchsorted(probes.times, start + at)]
            assert delay_s(page, "#real-verdict") == pytest.approx(measured, abs=1e-4)
            stretches.append(float(page.inner_text("#real-verdict").split("stretch ")[1]))
        slide(page, 1081)
        expect(page.locator("#real-verdict")).to_contain_text("forwards to accra, but that link is down")
    assert np.mean(stretches) == pytest.approx(report["flows"][0]["stretch"]["mean"], abs=0.01)


def test_until_the_routers_use_a_link_that_is_back_the_stretch_is_that_of_the_report(browser, tmp_path):
    plan_file(tmp_path, [("a", "b", 0, 90, 0.02), ("b", "c", 0, 90, 0.02), ("a", "c", 0, 90, 0.01)])
    text = """plan = "plan.json"
        flow = [{ from = "a", to = "c", per_second = 20 }]
        fault = [{ at = "20s", until = "50s", link = ["a", "c"] }]"""
    report, url, _ = written(tmp_path, text)
    with visit(browser, url) as page:
        slide(page, 50.01)
        assert (real_hops(page), hops(page)) == (["a", "b", "c"], ["a", "c"])
        expect(page.locator("#real-verdict")).to_have_text("40 ms over 2 hops, stretch 4.00")
        assert report["flows"][0]["stretch"]["max"] == pytest.approx(4, abs=0.1)
        slide(page, 80)
        expect(page.locator("#real-verdict")).to_have_text("10 ms over 1 hop, stretch 1.00")


def test_each_antenna_is_shown_as_its_station_lists_it(browser, orbits):
    simulation, seen = orbits[2](), set()
    with visit(browser, orbits[1]) as page:
        for at in range(15, 1200, 29):
            simulation.run_until(simulation.scenario.start + at)
            slide(page, at)
            expected = [
                f"{'tracking' if Instant.parse(row['acquired']) <= simulation.now else 'acquiring'} {row['neighbor']}"
                for row in antennas(simulation.routers["quito"].node)
                if not row["starts_in"]
            ]
            shown = page.locator("#antennas li", has_text="quito").locator("div span").all_inner_texts()
            assert sorted(shown) == sorted([*expected, "free", "free"][:2])
            seen |= {text.split()[0] for text in shown}
        expect(page.locator("#antennas li", has_text="accra")).to_contain_text("not running")
    assert seen == {"tracking", "acquiring", "free"}


def test_a_stations_own_page_shows_its_antennas(browser, orbits, tmp_path):
    simulation = orbits[2]()
    simulation.run_until(simulation.scenario.start + 100)
    node = simulation.routers["quito"].node
    write_page(tmp_path / "page.html", network_view(node).fields())
    (current,) = (row["neighbor"] for row in antennas(node) if not row["starts_in"])
    with visit(browser, (tmp_path / "page.html").as_uri()) as page:
        shown = page.locator("#antennas li", has_text="quito").locator("div span")
        slide(page, 0)
        assert sorted(shown.all_inner_texts()) == ["free", f"tracking {current}"]


def test_utilization_adds_up_to_the_bytes_of_the_report(browser, relay):
    (link,) = (row for row in relay[0]["links"] if (row["from"], row["to"]) == ("2", "3"))
    with visit(browser, relay[1]) as page:
        value = page.locator("#loads li", has_text="2 → 3").locator(".value")
        slide(page, 120)
        expect(value).to_have_text("idle")
        slide(page, 170)
        expect(value).to_have_text(re.compile(r"^(9\d\.?\d?|100)% of 200 kbit/s"))
        busy_s = page.evaluate("""() => Array.from({length: 240}, (_, i) => page.activity.at(page.network, i + 0.5))
            .flatMap(({loads}) => loads).filter(({a, b}) => a.name + b.name === "23")
            .reduce((sum, {utilization}) => sum + utilization, 0)""")
    assert link["bytes"] > 1e6 and busy_s * 25_000 == pytest.approx(link["bytes"], rel=0.02)


def test_stored_bundles_are_those_that_each_router_counts(browser, relay):
    simulation = relay[2]()
    with visit(browser, relay[1]) as page:
        for at, holder in ((13, "1"), (120, "2")):
            simulation.run_until(simulation.scenario.start + at)
            slide(page, at)
            gauges = views.counters_and_gauges(simulation.routers[holder].node)
            row = page.locator("#bundles li", has=page.get_by_text(holder, exact=True))
            held = f"{gauges['bundles_held']} bundles, {format_size(gauges['bundle_bytes_held'])}"
            expect(row.locator(".value")).to_have_text(held)
        expect(row.locator(".reason")).to_have_text("the contact with 3 has not begun")
        slide(page, 239)
        expect(row.locator(".value")).to_have_text("none")


def test_a_large_network_has_routes_recorded_only_to_its_sites_and_flows(tmp_path, monkeypatch):
    monkeypatch.setattr(web_recorder, "_MAX_FULLY_RECORDED_ROUTERS", 5)
    ring = scenario(tmp_path, RING + '[[flow]]\nfrom = "quito"\nto = "sat-0-3"\n')
    recorded = web_recorder.WebRecorder(Simulation(ring)).fields()["next_hops"]
    assert {list(ring.routers)[index] for index in recorded} == {"quito", "nairobi", "sat-0-3"}
