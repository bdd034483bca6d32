"""The page that a run writes, in headless Chromium."""

import base64
import json

import numpy as np
import pytest
from playwright.sync_api import expect
from skyfield.api import EarthSatellite, load, wgs84

from spaceospf.model.time import Instant
from spaceospf.orbit.tracks import sun_track
from spaceospf.orbit.trajectory import _satrec
from tests.support import RING, plan_file, run, run_json, scenario, write
from tests.web.browser import MARKUP, delay_s, slide, visit

FAULT = '[[fault]]\nat = "20min"\nrouter = "nairobi"\n'


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ring")
    source = write(folder, RING.replace('"quito"', f'"{MARKUP}"') + FAULT, "<b>ring.toml")
    report = run_json("sim", source, "--duration", "25min", "--html", folder / "page.html")
    return source, report, (folder / "page.html").as_uri()


def hops(page):
    return page.locator("#hops li > :first-child").all_inner_texts()


def states(page):
    return dict(row.split("\n") for row in page.locator("#neighbors .row").all_inner_texts() if "\n" in row)


def test_the_slider_moves_the_map_and_the_path_is_the_one_that_route_finds(browser, ring):
    source, _, url = ring
    pictures, paths = set(), set()
    steps = json.loads(
        run("trace", source, "--from", MARKUP, "--to", "nairobi", "--step", 20, "--format", "json").stdout
    )
    exact = {20 * number: step["delay"] for number, step in enumerate(steps)}
    with visit(browser, url) as page:
        for at in (60, 1100):
            slide(page, at)
            (route,) = run_json("route", source, "--from", MARKUP, "--to", "nairobi", "--at", at)["routes"]
            assert hops(page) == [MARKUP, *(hop["to"] for hop in route["hops"])]
            assert delay_s(page, "#verdict") == pytest.approx(exact[at], abs=1e-4)
            pictures.add(page.locator(".map").evaluate("canvas => canvas.toDataURL()"))
            paths.add(tuple(hops(page)))
        assert len(pictures) == len(paths) == 2
        expect(page.locator("#clock")).to_contain_text("2026-04-28 00:18:20 UTC")
        page.click("#play")
        expect(page.locator("#clock")).not_to_contain_text("00:18:20")


def test_a_neighbor_sleeps_when_its_contact_has_ended(browser, ring):
    with visit(browser, ring[2]) as page:
        slide(page, 60)
        first = hops(page)[1]
        assert states(page)[first] == "Full"
        expect(page.locator("#contacts .row", has_text=first)).to_contain_text("ms")
        slide(page, 1400)
        assert states(page)[first] == "Sleeping"
        expect(page.locator("#contacts .row", has_text=first)).not_to_contain_text("ms")


def test_a_dead_router_has_no_path_and_no_neighbors_and_the_chart_counts_the_loss(browser, ring):
    (flow,) = ring[1]["flows"]
    with visit(browser, ring[2]) as page:
        slide(page, 1300)
        expect(page.locator("#verdict")).to_contain_text("No path")
        arrived = f"{flow['delivered']:,} of {flow['sent']:,} packets arrived"
        expect(page.locator("#charts")).to_contain_text(arrived)
        assert page.locator("#charts figure:not(.planned) .loss").get_attribute("d")
        page.select_option("#from", label="nairobi")
        slide(page, 1100)
        assert "Full" in states(page).values()
        slide(page, 1300)
        assert states(page) == {}


@pytest.mark.parametrize("width", [1440, 360])
def test_markup_in_a_name_is_text_and_nothing_overflows(browser, ring, width):
    with visit(browser, ring[2], width) as page:
        for panel in ("#hops", "#from", "#areas", "#charts", "h2 .chosen >> nth=1"):
            expect(page.locator(panel)).to_contain_text(MARKUP)
        assert page.locator("img, b").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == width
        expect(page.locator("#ask")).to_be_hidden()


def test_a_path_shows_where_it_waits_and_a_click_chooses_a_router(browser, tmp_path):
    plan = plan_file(tmp_path, [("a", "b", 0, 30, 2), ("b", "c", 100, 130, 3)])
    run("contacts", plan, "--html", tmp_path / "page.html")
    with visit(browser, (tmp_path / "page.html").as_uri()) as page:
        slide(page, 10)
        assert hops(page) == ["a", "b", "waits at b", "c"]
        expect(page.locator("#verdict")).to_have_text("93 s over 2 hops, 88 s of it waiting")
        place = page.evaluate("({x: page.views[0].spots[1].u, y: page.views[0].spots[1].v})")
        page.click("canvas", position=place, modifiers=["Shift"])
        expect(page.locator("#verdict")).to_have_text("2 s over 1 hop, with no wait")


def test_a_satellite_is_drawn_where_skyfield_puts_it(browser, tmp_path):
    write(
        tmp_path,
        "OBJECT_NAME,EPOCH,MEAN_MOTION,ECCENTRICITY,INCLINATION,RA_OF_ASC_NODE,ARG_OF_PERICENTER,MEAN_ANOMALY,BSTAR\n"
        "one,2026-04-28T00:00:00,15.2,0.001,53,40,10,20,0\n",
        "one.csv",
    )
    text = (
        'start = 2026-04-28T00:00:00Z\nduration = "2h"\n[[constellation]]\nname = "c"\nelements = "one.csv"\n'
    )
    text += 'crosslinks = "none"\n[[site]]\nname = "s"\nlat_deg = 40\nlon_deg = 100\n'
    ((_, elements),) = scenario(tmp_path, text).router("one").trajectories
    run("contacts", tmp_path / "scenario.toml", "--html", tmp_path / "page.html", status=None)
    scale = load.timescale()
    with visit(browser, (tmp_path / "page.html").as_uri()) as page:
        for at in (0, 1234, 6789):
            slide(page, at)
            drawn = page.evaluate(
                "() => { const {u, v} = page.views[0].spots[page.network.named.get('one').index];"
                " const {width} = page.views[0];"
                " return [90 - 360 * v / width, 360 * u / width - 180] }"
            )
            position = EarthSatellite.from_satrec(_satrec(elements), scale).at(
                scale.utc(2026, 4, 28, 0, 0, at)
            )
            expected = [angle.degrees for angle in wgs84.latlon_of(position)]
            assert np.allclose(drawn, expected, atol=0.25)  # Its latitude is geodetic, and ours geocentric.


def test_at_noon_of_the_june_solstice_the_sun_is_over_the_tropic_at_greenwich():
    noon = Instant.parse("2026-06-21T12:02:00Z")
    first = np.frombuffer(base64.b64decode(sun_track("earth", noon, noon + 60)), "<i2")[:2]
    assert np.allclose(first / 100, [23.44, 0], atol=0.1)


def test_a_file_that_cannot_be_written_is_refused_before_the_run(tmp_path):
    done = run(
        "sim", "iridium", "--duration", "3d", "--html", tmp_path / "no" / "x.html", status=2, timeout=30
    )
    assert "--html: cannot write" in done.stderr


def test_a_long_timeline_scrolls_to_the_contact_that_is_up(browser, tmp_path):
    plan = plan_file(tmp_path, [("a", f"n{i}", 10 * i, 10 * i + 10, 1) for i in range(40)])
    run("contacts", plan, "--html", tmp_path / "page.html")
    with visit(browser, (tmp_path / "page.html").as_uri()) as page:
        slide(page, 305)
        page.locator("#contacts").scroll_into_view_if_needed()
        expect(page.locator("#contacts .row").nth(30)).to_be_in_viewport()
