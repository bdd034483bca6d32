"""The page of a lab, written and live."""

from playwright.sync_api import expect

from tests.support import run, run_json
from tests.web.browser import chromium, served, slide, visit


def test_a_run_writes_its_states_and_probes_into_the_page(tmp_path):
    report = run_json("lab", "run", "ring", "--duration", "5min", "--html", tmp_path / "page.html")
    with chromium() as browser, visit(browser, (tmp_path / "page.html").as_uri()) as page:
        slide(page, 200)
        expect(page.locator("#neighbors")).to_contain_text("Full")
        expect(page.locator("#charts")).to_contain_text(f"of {report['flows'][0]['sent']:,} packets")


def test_a_lab_that_is_up_is_shown_live():
    assert "no lab named" in run("lab", "web", status=2).stderr
    run("lab", "up", "ring")
    with served("lab", "web") as url, chromium() as browser, visit(browser, url) as page:
        expect(page.locator("#verdict")).to_contain_text("with no wait")
        page.select_option("#from", label="sat-0-0")
        expect(page.locator("#neighbors .row", has_text="sat-0-7")).to_contain_text("Full")
        expect(page.locator("#clock")).not_to_have_text(page.inner_text("#clock"))
