import pytest

from tests.sim.test_policies import DEADLINES, POLICIES, assert_promises_kept
from tests.support import SPACEOSPF, plan_file, run, run_json, write

SMALL_STAR = """
start = 2026-04-28T00:00:00Z
duration = "30min"
[lab]
speed = 120
[[constellation]]
name = "leo"
walker = { pattern = "star", planes = 3, per_plane = 7, phasing = 1, altitude_km = 2000, inclination_deg = 86 }
crosslinks = "grid"
polar_cutoff_deg = 60
[[flow]]
from = "leo-0-0"
to = "leo-2-3"
[[flow]]
from = "leo-1-2"
to = "leo-0-5"
"""


@pytest.mark.long
@pytest.mark.parametrize("policy", POLICIES[2::3], ids=["delay", "llar"])
def test_merged_snapshots_lose_nothing_at_handovers(tmp_path, policy):
    result = run_json("lab", "run", write(tmp_path, SMALL_STAR + policy))
    assert (
        result["handovers"] > 3
        and [(f["lost"], f["delivered"] > 999) for f in result["flows"]] == [(0, True)] * 2
    )


@pytest.mark.long
def test_every_admitted_transfer_arrives_by_its_promise(tmp_path):
    # In real time: at speed 3, a pause of 40 ms exceeds the slack that a node has for sending late.
    assert_promises_kept(
        run_json("lab", "run", write(tmp_path, DEADLINES.format(duration="110s")), "--speed", 1)
    )


def test_bundle_send_gets_a_promise_or_a_refusal(tmp_path):
    plan = plan_file(tmp_path, [("rover", "base", 0, 900, 0.01), ("base", "earth", 0, 900, 0.01)])
    run("lab", "up", write(tmp_path, f'plan = "{plan}"\n[dtn]\nprotocol = "tcp"\n'))
    rover, file = ("lab", "exec", "rover", "--", *SPACEOSPF), write(tmp_path, "x" * 200_000, "file")
    sending = (*rover, "bundle", "send", "--to", "dtn://earth/inbox", file, "--deadline")
    assert "after the deadline" in run(*sending, 1, status=1).stderr
    assert "promised by 20" in run(*sending, "1min", "--wait").stderr
    shown = run(*rover, "show", "transfers").stdout
    assert "refused" in shown and "arrived" in shown
    run("lab", "down")
