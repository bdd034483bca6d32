"""The land on the maps, and the globe."""

import math

import pytest
from playwright.sync_api import expect

from tests.support import run, write
from tests.web.browser import slide, visit

BODIES = """
start = 2026-04-28T00:00:00Z
duration = "10min"
site = [{ name = "near", lat_deg = 0, lon_deg = 0 }, { name = "east", lat_deg = 0, lon_deg = 60 },
        { name = "far", lat_deg = 0, lon_deg = 180 }, { name = "base", body = "mars", lat_deg = 0, lon_deg = 0 }]
satellite = [{ name = "high", kepler = { epoch = 2026-04-28, semi_major_axis_km = 12756 } }]
link = [{ between = ["near", "base"] }]
"""
LAND = {"Sahara": (23, 10), "Brazil": (-10, -52), "Australia": (-25, 134), "Antarctica": (-82, 40)}
WATER = {"Atlantic": (30, -40), "Indian Ocean": (-23, 80), "Caspian Sea": (42, 50.5), "Arctic": (87, 0)}
GLOBE = "page.views.find(view => view instanceof Globe && view.body === 'earth')"
SPOT = f"name => {GLOBE}.spots[page.network.named.get(name).index]"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bodies")
    run("contacts", write(folder, BODIES), "--html", folder / "page.html", status=None)
    return (folder / "page.html").as_uri()


def test_only_the_earth_has_land_and_it_is_where_an_atlas_has_it(browser, url):
    colors = """([body, places]) => {
        const { ground } = page.views.find((view) => view.body === body), { width, height } = ground;
        const pixels = new Uint32Array(ground.getContext("2d").getImageData(0, 0, width, height).data.buffer);
        return places.map(([lat, lon]) =>
            pixels[width * Math.floor(height * (0.5 - lat / 180)) + Math.floor(width * (0.5 + lon / 360))]);
    }"""
    with visit(browser, url) as page:
        slide(page, 0)
        places = [*LAND.values(), *WATER.values()]
        earth, mars = (page.evaluate(colors, [body, places]) for body in ("earth", "mars"))
        land, water = set(earth[: len(LAND)]), set(earth[len(LAND) :])
        assert len(land) == len(water) == 1 and land != water
        assert len(set(mars)) == 1
        expect(page.locator("#credit")).to_contain_text("Natural Earth")


def test_the_globe_is_orthographic_hides_its_far_side_and_turns_by_mouse_and_keyboard(browser, url):
    with visit(browser, url) as page:
        page.evaluate(f"{GLOBE}.turnTo(0, 0)")
        slide(page, 0)
        near, east, far, high = (page.evaluate(SPOT, name) for name in ("near", "east", "far", "high"))
        radius = page.evaluate(f"{GLOBE}.radius")
        assert east["u"] - near["u"] == pytest.approx(radius * math.sin(math.radians(60)), abs=0.1)
        assert far["isHidden"] and not near["isHidden"] and not east["isHidden"]
        distance = math.hypot(high["u"] - near["u"], high["v"] - near["v"], high["depth"])
        assert distance == pytest.approx(2 * radius, rel=0.001)

        canvas = page.get_by_label("Globe of earth")
        for _ in range(18):
            canvas.press("ArrowLeft")
        slide(page, 0)
        assert page.evaluate(SPOT, "near")["isHidden"]
        assert page.evaluate(SPOT, "far")["u"] == pytest.approx(near["u"], abs=0.1)

        chosen, box = page.input_value("#from"), canvas.bounding_box()
        page.mouse.move(box["x"] + near["u"], box["y"] + near["v"])
        page.mouse.down()
        page.mouse.move(box["x"] + near["u"] + 12, box["y"] + near["v"])
        page.mouse.up()
        canvas.press("+")
        slide(page, 0)
        assert page.evaluate(SPOT, "far")["u"] > near["u"] + 5 and page.input_value("#from") == chosen
        assert page.evaluate(f"{GLOBE}.radius") == pytest.approx(1.5 * radius)
