"""Follows the tutorial and the guides as a reader would, and checks what they produce.

A block after "Save this as `NAME`:" becomes that file, and an `sh` block is run. The lines of a `text` block that
comes after a command must be in the output, apart from their numbers and addresses. Each test then checks the
numbers that matter.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.hosts import need_namespaces
from tests.support import ROOT, program, shared

ISOLATED = ["unshare", "-Urnpf", "--mount-proc", "--kill-child"]
BLOCK = re.compile(r"(?:Save this as `([^`]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def guide(name):
    (path,) = ROOT.glob(f"docs/*/{name}.md")
    return path.read_text()


def without_numbers(line):
    return " ".join(re.sub(r"fe80::[\w:]+|\d[\d.,]*( m?s\b)?", "N", line).split())


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Return a function that follows a page in a private network, and returns all that its commands print."""
    need_namespaces()
    for folder in ("conf", "tools"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")

    def follow(text):
        script, shown = "", []
        for file, language, body in BLOCK.findall(text):
            if file:
                script += f"cat > {file} <<'END'\n{body}END\n"
            elif language == "sh":
                # What the reader types into an inner shell, up to `exit`, becomes that shell's input.
                script += re.sub(r"(?m)^unshare .* bash$", r"\g<0> -e <<'exit'", body)
            elif language == "text" and script:
                shown += filter(None, body.splitlines())
        done = subprocess.run(
            [*ISOLATED, "bash", "-eo", "pipefail", "-c", f"{program('ip')} link set lo up\n{script}"],
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=180,
        )
        assert done.returncode == 0, done.stdout
        printed = set(map(without_numbers, done.stdout.splitlines()))
        assert [line for line in shown if without_numbers(line) not in printed] == [], done.stdout
        return done.stdout

    return follow


def losses(output):
    return [int(lost) for lost in re.findall(r"Lost while a path existed: (\d+) of [1-9]", output)]


def test_tutorial_loses_probes_only_without_prediction_and_at_the_fault(follow):
    program("ping")
    output = follow(guide("tutorial"))
    predicted, unpredicted, cut = losses(output)
    assert predicted == 0 < unpredicted
    assert 0 < cut <= 4 * 10  # one dead interval of probes
    assert "3 received" in output
    light_ms = float(re.search(r"quito reaches nairobi in \d hops and ([\d.]+) ms", output)[1])
    assert min(map(float, re.findall(r"time=([\d.]+) ms", output))) == pytest.approx(2 * light_ms, rel=0.25)


def test_emulated_constellation_routes_around_the_cut_and_loses_nothing_at_handovers(follow, tmp_path):
    program("ping")
    output = follow(guide("emulate"))
    before, after, _ = re.split("madrid reaches goldstone", output)
    crosslink = re.compile(r"sat-1-1 +sat-1-0 +Full")
    assert crosslink.search(before) and not crosslink.search(after)
    assert "2 received" in output
    assert losses(output) == [0, 0]
    assert len(re.findall(r"made [1-9]\d* handovers", output)) == 2
    assert "goldstone" in (tmp_path / "small.html").read_text()


def test_bundle_over_two_real_satellites_arrives_when_route_says(follow):
    output = follow(guide("real-elements").split("## A whole constellation")[0])
    (arrival,) = re.findall(r"Arrives after ([\d.]+ h)", output)
    assert re.search(rf"svalbard \(bundles\) +1 +1 +0 +0 +0 s +{arrival}", output)


def test_downloaded_iridium_elements_give_66_satellites_and_no_loss(follow, tmp_path):
    shutil.copy(shared("orbits/iridium-NEXT.json"), tmp_path / "iridium.json")
    output = follow(guide("real-elements").split("## A whole constellation")[1])
    assert "66 satellites in 6 planes of 11 slots" in output
    assert losses(output) == [0]


def test_applications_own_test_and_script_pass(follow, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # A reader does not have our other plugins.
    monkeypatch.setenv("PYTEST_PLUGINS", "spaceospf.pytest_plugin")
    program("ping")
    program("curl")
    output = follow(guide("test-an-application"))
    assert "1 passed" in output
    assert 'href="fetch.py"' in output
    assert len(BLOCK.search(guide("test-an-application"))[3].splitlines()) <= 10


def test_gateway_joins_bird_to_the_satellite(follow):
    program("ping")
    program("bird")
    output = follow(guide("deploy"))
    assert "1 received" in output
    assert len(re.findall(r" Full ", output)) == 2
    assert re.search(r"fd00::1/128 .* E2 \(150/\d+/20\) .*\[0\.0\.1\.1\]", output)
    assert "fd00:c:2::/64 via fe80:" in output


def test_files_wait_encrypted_and_arrive_whole_over_tls(follow, tmp_path):
    program("openssl")
    stolen_disk = "```sh\ncp -r one.state stolen\n```\n"
    output = follow(guide("move-files").replace("## Receive", stolen_disk))
    folder = tmp_path / "transfer"
    sent = {path.name: path.read_bytes() for path in folder.glob("survey/*")}
    assert len(sent) == 2
    assert {path.name: path.read_bytes() for path in folder.glob("inbox/survey/*")} == sent
    stored = b"".join(path.read_bytes() for path in folder.glob("stolen/**/*") if path.is_file())
    assert len(stored) > len(sent["image.raw"])
    assert not any(content[:16] in stored for content in sent.values())
    assert re.search(r"bundles_verified +[1-9]", output) and re.search(r"tls_sessions +1\n", output)
    assert "dropped_" not in output


@pytest.mark.quiet
def test_captures_show_the_damaged_packet_and_bird_passes(follow, tmp_path):
    program("tshark")
    program("bird")
    output = follow(guide("check-captures"))
    assert "MALFORMED" not in (tmp_path / "good.txt").read_text()
    assert re.findall(r"malformed: (\d+) of", output) == ["1", "1"]
    assert re.search(r"Update from 192\.0\.2\.200 .* 2 Intra-Area-Prefix +MALFORMED", output)
    assert "2 of 2 cases passed" in output
