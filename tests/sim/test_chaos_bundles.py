"""The long faults of `sim --chaos`, static plans, and proof that each check on bundles can fail."""

from collections import Counter

import pytest

from spaceospf.dtn.bpa import reception
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.storage.backend import Batch, Record
from spaceospf.dtn.wire.admin import Reason
from spaceospf.sim import chaos
from spaceospf.sim.chaos import Chaos
from spaceospf.sim.disk import Disk
from spaceospf.sim.fault_injection import FaultBurst, FrameImpairment, StoreFault, generate_faults
from spaceospf.sim.simulation import Simulation
from tests.support import run_json, scenario, write

LINE = [("a", "b", 0, 9000), ("b", "c", 0, 9000)]
NEVER_CONNECTED = [("a", "b", 0, 2000), ("b", "c", 2100, 9000)]


def text(tmp_path, contacts=LINE, flow="", more="", duration_s=4000):
    rows = (
        f"{x},{y},{start},{end},1000000,0.01\n" for a, b, start, end in contacts for x, y in ((a, b), (b, a))
    )
    (tmp_path / "plan.csv").write_text("from,to,start,end,rate,delay\n" + "".join(rows))
    return f"""duration = {duration_s}
        plan = "plan.csv"
        timers.hello_interval = 10
        {more}
        [[flow]]
        from = "a"
        to = "c"
        kind = "bundle"
        size = 3000
        at = 100
        count = 1
        {flow}
    """


@pytest.fixture
def staged(tmp_path, monkeypatch):
    """Make a chaos run on static plans, with the given faults in the place of random ones."""

    def make(store_faults=(), clock_steps=(), **options):
        loaded = scenario(tmp_path, text(tmp_path, **options))
        t = loaded.start
        stores = tuple(StoreFault(name, t + at, t + until, **kind) for name, at, until, kind in store_faults)
        steps = tuple((t + at, name, step_s) for at, name, step_s in clock_steps)
        burst = FaultBurst(t, t + 1, t + 200, t + 1500, FrameImpairment(), steps, stores)
        monkeypatch.setattr(chaos, "generate_faults", lambda *_: (loaded, [burst]))
        return Chaos(loaded, contacts="static")

    return make


def outage(router, at, until):
    return f'[[fault]]\nrouter = "{router}"\nat = {at}\nuntil = {until}'


def test_every_long_fault_is_generated_and_reaches_the_destination(tmp_path):
    loaded, counts = scenario(tmp_path, text(tmp_path, duration_s=200 * 3600)), Counter()
    faulty, bursts = generate_faults(loaded, 0, counts)
    stores = [fault for burst in bursts for fault in burst.store_faults]
    hours = [fault.routers for fault in faulty.faults if fault.until - fault.at > 3600]
    assert {loaded.routers["c"].number} in hours and any(len(routers) == 2 for routers in hours)
    assert {fault.disk for fault in stores if fault.router == "c"} == {"full", "read-only", None}
    assert Counter(fault.disk for fault in stores) == {
        "full": counts["full_disks"],
        "read-only": counts["read_only_disks"],
        None: counts["small_quotas"],
    }
    for fault in (fault for fault in stores if fault.quota):
        assert not any(
            faulty.is_alive(loaded.routers[fault.router], time) for time in (fault.at, fault.until)
        )
    for burst in bursts:
        ends = [f.until for f in (*faulty.faults, *stores) if f.at < burst.quiet_until]
        assert max(ends, default=0) < burst.quiet_until - 890


@pytest.mark.parametrize(("fault", "left"), [(None, [2]), ("full", []), ("read-only", [1])])
def test_a_faulty_disk_keeps_only_what_it_accepts(fault, left):
    disk = Disk()
    disk.write(Batch(puts=[Record(1, 0, "", b"old")]))
    disk.fault = fault
    written = disk.write(Batch(puts=[Record(2, 0, "", b"new")], deletes=[1]))
    assert list(disk.records) == left
    assert (written.puts, written.rest) == (2 in left, 1 not in left)


@pytest.mark.parametrize("kind", [{"disk": "full"}, {"disk": "read-only"}, {"quota": 1000}])
def test_a_bundle_waits_for_a_store_with_room_without_a_violation(staged, kind):
    restarts = outage("b", 10, 12) + "\n" + outage("b", 2000, 2002)
    report = staged([("b", 10, 2000, kind)], more=restarts).finish()
    assert 1900 < report["flows"][0]["delay"]["max"] < 2100
    assert report["chaos"]["violations"] == []
    assert (report["chaos"]["faults"]["writes_refused"] > 0) == ("disk" in kind)


@pytest.mark.parametrize(("contacts", "uses_ospf"), [("static", False), ("both", True)])
def test_a_static_plan_carries_bundles(tmp_path, contacts, uses_ospf):
    report = run_json("sim", write(tmp_path, text(tmp_path, duration_s=200)), "--contacts", contacts)
    assert report["flows"][0]["delivered"] == 1
    assert (report["control"]["packets"] > 0) == uses_ospf


def test_a_static_plan_goes_on_listing_a_dead_neighbor(tmp_path):
    simulation = Simulation(scenario(tmp_path, text(tmp_path, more=outage("b", 10, 3000))), contacts="static")
    simulation.run_until(simulation.scenario.start + 1000)
    a, b = (str(simulation.routers[name].spec.number) for name in "ab")
    (contact,) = simulation.routers["a"].node.dtn.plan.current.links[a, b]
    assert contact.start < simulation.now < contact.end


@pytest.mark.parametrize("contacts", [LINE, NEVER_CONNECTED])
def test_a_path_through_a_router_that_offers_no_transit_strands_no_bundle(staged, contacts):
    site = '[[site]]\nname = "b"\nlat_deg = 0\nlon_deg = 0\ntransit = false'
    report = staged(contacts=contacts, more=site, duration_s=6000).finish()
    assert (report["flows"][0]["delivered"], report["chaos"]["violations"]) == (0, [])


def test_a_deletion_at_the_hop_limit_is_a_loss(staged, monkeypatch):
    monkeypatch.setattr(reception, "reason_to_delete", lambda *_: Reason.HOP_LIMIT_EXCEEDED)
    found = staged().finish()["chaos"]
    assert found["bundles"] == {"deleted": 1, "lost": 1, "stranded": 0, "delayed": 0}
    assert found["violations"][0].endswith("b has deleted bundles: hop limit exceeded")


def test_a_silent_deletion_just_before_the_end_of_the_lifetime_is_a_loss(staged):
    simulation = staged(flow="lifetime = 2000", more=outage("b", 10, 3000))
    simulation.run_until(simulation.scenario.start + 2090)
    source = simulation.routers["a"]
    source.node = None
    source.disk.write(Batch(deletes=list(source.disk.records)))
    (violation,) = simulation.finish()["chaos"]["violations"]
    assert violation.endswith("bundle 0 for c is lost: a deleted the last copy at 2090 s")


@pytest.mark.parametrize("clock_steps", [[], [(150, "a", 3000)]])
def test_a_bundle_that_expires_by_some_clock_is_no_loss(staged, clock_steps):
    report = staged(clock_steps=clock_steps, flow="lifetime = 2000", more=outage("b", 10, 3000)).finish()
    assert (report["bundles"]["expired"], report["chaos"]["violations"]) == (1, [])


@pytest.mark.parametrize(
    ("contacts", "why"),
    [(LINE, "a path with room has existed"), (NEVER_CONNECTED, "could have delivered it")],
)
def test_a_bundle_that_is_never_routed_is_stranded(staged, monkeypatch, contacts, why):
    assert staged(contacts=contacts).finish()["chaos"]["violations"] == []
    monkeypatch.setattr(Forwarder, "forward", lambda *_: None)
    found = staged(contacts=contacts).finish()["chaos"]
    (violation,) = found["violations"]
    assert "bundle 0 for c is stranded at a" in violation and why in violation
    assert found["bundles"] == {"deleted": 0, "lost": 0, "stranded": 1, "delayed": 0}


@pytest.mark.parametrize(("has_returned", "found_at"), [(False, 1740), (True, 2700)])
def test_only_a_bundle_that_came_back_may_wait_as_long_again(staged, monkeypatch, has_returned, found_at):
    """It is accepted at 100 s, and has a path from the step that ends at 1,080 s. The waiting time is over 600 s."""
    monkeypatch.setattr(Forwarder, "forward", lambda *_: None)
    simulation = staged([("b", 10, 1000, {"disk": "full"})])
    simulation.run_until(simulation.scenario.start + 500)
    if has_returned:
        disk = simulation.routers["a"].disk
        disk.write(Batch(puts=[disk.read(1)._replace(number=2)], deletes=[1]))
    found = simulation.finish()["chaos"]
    assert f"({found_at} s): bundle 0 for c is stranded" in found["violations"][0]
    assert found["bundles"]["delayed"] == has_returned
