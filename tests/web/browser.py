"""Helpers that start headless Chromium and the server of a live page."""

import contextlib
import subprocess

from playwright.sync_api import expect, sync_playwright

from tests.support import SPACEOSPF, program

MARKUP = "</script><img src=x onerror=alert(1)>"

expect.set_options(timeout=20_000)


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=program("chromium"), args=flags)


@contextlib.contextmanager
def visit(browser, url, width=1440):
    """Open a page. The test fails if the page logs an error, opens a dialog, or requests anything from another
    origin.
    """
    faults = []
    with browser.new_page(viewport={"width": width, "height": 900}) as page:
        page.on("console", lambda line: line.type in ("error", "warning") and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.goto(url)
        yield page
    assert faults == []


def slide(page, seconds):
    page.locator("#slider").fill(str(seconds))
    page.evaluate("() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def delay_s(page, verdict):
    number, unit = page.inner_text(verdict).split()[:2]
    return float(number) * {"ms": 1e-3, "s": 1}[unit]


def real_hops(page):
    return page.locator("#real-hops li > :first-child").all_inner_texts()


@contextlib.contextmanager
def served(*arguments):
    """Start a server and yield its URL. The server must exit cleanly afterward."""
    command = [*SPACEOSPF, *map(str, arguments), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()
            errors = server.communicate(timeout=20)[1]
        assert (server.returncode, errors) == (0, "")
