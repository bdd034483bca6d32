"""The page that a daemon serves, and what the server refuses."""

import http.client
import signal
import time
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from spaceospf.lab.daemon_poll import DaemonPoll
from tests.daemon.test_queries import addresses, table
from tests.daemon.test_udp import config, free_ports
from tests.support import run, wait_for
from tests.web.browser import MARKUP, served, visit


def get(url, path, method="GET", body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=10)
    try:
        connection.request(method, path, body, {k.replace("_", "-"): v for k, v in headers.items()})
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


@pytest.fixture
def single_daemon(bench):
    return bench.daemon("r1", config(1, free_ports(), [(time.time(), time.time() + 600)]))


def test_the_page_follows_a_daemon_and_shows_a_name_from_a_packet_as_text(browser, bench):
    ports, windows = free_ports(), [(time.time(), time.time() + 600)]
    first = bench.daemon("r1", config(1, ports, windows))
    with served("web", "--socket", first.socket) as url, visit(browser, url) as page:
        expect(page.locator("#title")).to_have_text("r1")
        bench.daemon("r2", config(2, ports, windows).replace('"r2"', f'"{MARKUP}"'))
        expect(page.locator("#neighbors")).to_contain_text("Full", timeout=30_000)
        expect(page.locator("#verdict")).to_contain_text("1 ms over 1 hop", timeout=30_000)
        expect(page.locator("#hops")).to_contain_text(MARKUP)
        assert page.locator("img").count() == 0


def test_the_form_streams_answers_cancels_and_explains_a_bad_query(browser, bench):
    a, b, c = addresses(3)
    base = bench.daemon("base", table(1, a, [b, c]))
    sensor = bench.daemon("one", table(2, b, [a], f'reading = {{ heat = -60, note = "{MARKUP}" }}'))
    bench.daemon("two", table(3, c, [a], "reading = { heat = -21 }\nsynthetic = true"))

    def ask(text):
        page.fill("#question", text)
        page.press("#question", "Enter")

    def is_quiet():
        before = sensor.show("counters")
        time.sleep(1.5)
        return sensor.show("counters") == before

    with served("web", "--socket", base.socket) as url, visit(browser, url) as page:
        ask("mean heat every 1s")
        second = page.locator("#answers li").nth(1)
        expect(second).to_contain_text("2 synthetic readingsmean heat = -40.5", timeout=20_000)
        assert not is_quiet()
        page.click("#cancel")
        expect(page.locator("#progress")).to_have_text("Canceled.")
        wait_for(is_quiet, "the sensor to stop sending", seconds=10)
        ask("note")
        expect(page.locator("#progress")).to_have_text("Done, with 1 answer.", timeout=20_000)
        expect(page.locator("#answers")).to_contain_text(f"note = {MARKUP}")
        ask("heat wher light < 1")
        expect(page.locator("#progress")).to_contain_text('did you mean "where"?')


def test_a_daemon_that_is_stuck_does_not_hold_up_a_poll_and_one_that_has_ended_has_no_answer(single_daemon):
    poll, question, process = DaemonPoll(), (str(single_daemon.socket), "pulse"), single_daemon.process
    wait_for(lambda: poll.ask([question]), "the first answer")
    process.send_signal(signal.SIGSTOP)
    try:
        poll.ask([question])
        last = poll.ask([question])[question]
        assert poll.ask([question]) == {question: last}
    finally:
        process.send_signal(signal.SIGCONT)
    wait_for(lambda: poll.ask([question])[question]["now"] > last["now"], "a new answer")
    process.kill()
    process.wait()
    wait_for(lambda: not poll.ask([question]), "the answer to be forgotten")


def test_only_the_servers_own_origin_and_names_are_answered(single_daemon):
    with served("web", "--socket", single_daemon.socket) as url:
        own, port = url.rstrip("/"), urlsplit(url).port
        assert own == f"http://127.0.0.1:{port}"
        for path in ("/", "/scene", "/pulse"):
            assert get(url, path, Origin=own, Sec_Fetch_Site="same-origin")[0] == 200
            assert get(url, path, Host=f"localhost:{port}")[0] == 200
            for host in (f"other.test:{port}", f"localhost.other.test:{port}", ""):
                assert get(url, path, Host=host)[0] == 403
            for origin in ("http://other.test", "null", "http://127.0.0.1:1"):
                assert get(url, path, Origin=origin)[0] == 403
            assert get(url, path, Sec_Fetch_Site="same-site")[0] == 403
        assert get(url, "/query", "POST", '{"router": "", "text": "a"}', Origin="http://other.test")[0] == 403
        for body in (b"", b"[]", b'{"router": 1, "text": "a"}', b'{"router": "\xff", "text": "a"}'):
            assert get(url, "/query", "POST", body)[0] == 400

        assert (
            "cannot listen" in run("web", "--socket", single_daemon.socket, "--port", port, status=2).stderr
        )
        assert (
            "not an IP address"
            in run("web", "--socket", single_daemon.socket, "--listen", "x", status=2).stderr
        )
        single_daemon.process.kill()
        single_daemon.process.wait()
        status, text = get(url, "/scene")
        assert status == 503 and "no daemon answers" in text
    assert "no daemon answers" in run("web", "--socket", single_daemon.socket, status=2).stderr
