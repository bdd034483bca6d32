"""How long the web page takes over a frame with 1,584 satellites, in headless Chromium with no GPU."""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.web_view import scenario_view
from spaceospf.web.document import write_page

SHELL = """
start = 2026-04-28T00:00:00Z
duration = "96min"
site = [{ name = "lisbon", lat_deg = 38.7, lon_deg = -9.1, min_elevation_deg = 25 },
        { name = "sydney", lat_deg = -33.9, lon_deg = 151.2, min_elevation_deg = 25 }]

[[constellation]]
name = "leo"
walker = { pattern = "delta", planes = 72, per_plane = 22, phasing = 1, altitude_km = 550, inclination_deg = 53 }
crosslinks = "grid"
"""

PLAY = """async (count) => {
  const frame = () => new Promise(requestAnimationFrame), gaps = [];
  document.getElementById("play").click();
  for (let last = await frame(); gaps.length < count; ) gaps.push(-last + (last = await frame()));
  return gaps;
}"""


def main(frames: int = 600) -> None:
    chromium = shutil.which("chromium") or sys.exit("chromium is not on PATH")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        source, file = Path(folder, "shell.toml"), Path(folder, "page.html")
        source.write_text(SHELL)
        started, scenario = time.monotonic(), load_scenario(source)
        write_page(file, scenario_view(scenario, (scenario.start, scenario.end)))
        print(f"{file.stat().st_size / 1e6:.1f} MB, written in {time.monotonic() - started:.1f} s")

        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(file.as_uri())
        page.wait_for_selector(".planned")
        gaps = np.array(page.evaluate(PLAY, frames))
        print(page.inner_text("#summary"))
        median, slow = np.percentile(gaps, [50, 95])
        print(
            f"a frame: median {median:.1f} ms, 95th percentile {slow:.1f} ms; {1000 / gaps.mean():.0f} a second"
        )


if __name__ == "__main__":
    main()
