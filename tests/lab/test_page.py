"""The web page of a lab, both as a file and served live."""

import re
from statistics import fmean

import pytest
from playwright.sync_api import expect

from spaceospf.testing import Lab
from tests.sim.test_queries import MEAN, matching, network
from tests.support import plan_file, run, run_json, scenario, write
from tests.web.browser import chromium, real_hops, served, slide, visit


def test_a_run_writes_its_states_and_probes_into_the_page(tmp_path):
    report = run_json("lab", "run", "ring", "--duration", "5min", "--html", tmp_path / "page.html")
    with chromium() as browser, visit(browser, (tmp_path / "page.html").as_uri()) as page:
        slide(page, 200)
        expect(page.locator("#neighbors")).to_contain_text("Full")
        expect(page.locator("#charts")).to_contain_text(f"of {report['flows'][0]['sent']:,} packets")


def test_a_lab_that_is_up_is_shown_live_and_answers_a_query_from_the_chosen_router(tmp_path):
    assert "no lab named" in run("lab", "web", status=2).stderr
    text = network(tmp_path, contacts=[("madrid", "base", 0, 9000, 0.1)], rows=3, columns=4)
    expected = fmean(matching(scenario(tmp_path, text)).values())
    run("lab", "up", write(tmp_path, text), "--speed", 3)
    with served("lab", "web") as url, chromium() as browser, visit(browser, url) as page:
        page.select_option("#from", label="madrid")
        page.select_option("#to", label="base")
        expect(page.locator("#verdict")).to_have_text("100 ms over 1 hop, with no wait")
        expect(page.locator("#neighbors .row", has_text="base")).to_contain_text("Full")
        expect(page.locator("#clock")).not_to_have_text(page.inner_text("#clock"))
        page.fill("#question", MEAN)
        page.click("#send")
        expect(page.locator("#progress")).to_have_text("Done, with 1 answer.", timeout=60_000)
        assert float(page.inner_text("#answers span").split(" = ")[1]) == pytest.approx(expected, abs=1e-3)


def test_the_live_page_follows_a_link_that_is_cut_and_restored(tmp_path):
    plan_file(tmp_path, [("a", "b", 0, 9000, 0.1), ("a", "c", 0, 9000, 0.1), ("c", "b", 0, 9000, 0.1)])
    with (
        Lab(write(tmp_path, 'plan = "plan.json"'), router="none") as lab,
        served("lab", "web", "--name", lab.name) as url,
        chromium() as browser,
        visit(browser, url) as page,
    ):
        page.select_option("#from", label="a")
        page.select_option("#to", label="b")
        expect(page.locator("#verdict")).to_have_text("100 ms over 1 hop, with no wait")
        for state, verdict in (("down", "200 ms over 2 hops"), ("up", "100 ms over 1 hop")):
            lab.link("a", "b", state)
            expect(page.locator("#verdict")).to_contain_text(verdict, timeout=12_000)
        expect(page.locator("#real-verdict")).to_have_text("Dropped: a has no route.")


def test_the_live_page_shows_the_kernels_path_the_load_and_the_stored_bundles(tmp_path):
    """The flow is 50 packets of 1,000 bytes a second, which is 40% of the rate. Nothing reaches d for an hour."""
    plan_file(tmp_path, [("a", "b", 0, 9000, 0.01), ("b", "c", 0, 9000, 0.01), ("c", "d", 3600, 9000, 0.01)])
    text = """plan = "plan.json"
        flow = [{ from = "a", to = "c", per_second = 50, size = 1000 },
                { from = "c", to = "d", kind = "bundle", size = "50kB", count = 2, per_second = 10 }]"""
    with (
        Lab(write(tmp_path, text)) as lab,
        served("lab", "web", "--name", lab.name) as url,
        chromium() as browser,
        visit(browser, url) as page,
    ):
        page.select_option("#from", label="a")
        page.select_option("#to", label="c")
        expect(page.locator("#real-verdict")).to_have_text("20 ms over 2 hops, stretch 1.00")
        assert real_hops(page) == ["a", "b", "c"]
        load = page.locator("#loads li", has_text="b → c").locator(".value")
        expect(load).to_have_text(re.compile(r"^(3[7-9]|4[0-2])(\.\d)?% of 1 Mbit/s"))
        expect(page.locator("#bundles li")).to_contain_text(re.compile(r"^c.*2 bundles, 100\.\d kB"))
        expect(page.locator("#bundles .reason")).to_have_text("the contact with d has not begun")
