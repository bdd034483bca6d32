"""A fast `lab run` keeps the real margins, and its clock waits for processes that are behind."""

import contextlib
import json
import math
import os
import selectors
import socket
import time

import pytest

from spaceospf.daemon.clock import Clock
from spaceospf.lab import pacer
from spaceospf.lab.shared_clock import Participant, Segment, SharedTime
from tests.support import ROOT, plan_file, run, run_json, write

RING = (ROOT / "spaceospf/scenario/builtin/ring.toml").read_text()


def assert_same_delays(real, simulated, **tolerance):
    for ours, theirs in zip(real["flows"], simulated["flows"], strict=True):
        assert ours["delivered"] == ours["sent"] > min(900, 0.8 * theirs["sent"])
        assert ours["delay"]["mean"] == pytest.approx(theirs["delay"]["mean"], **tolerance)


def test_a_lab_that_cannot_keep_its_speed_says_so_and_has_the_simulators_delays():
    arguments = ("ring", "--duration", "20min")
    done = run("lab", "run", *arguments, "--speed", 100000, "--json")
    real = json.loads(done.stdout)
    assert real["lab"]["achieved_speed"] < 90000 and "instead of 100000" in done.stderr
    assert real["handovers"] > 0 and real["lab"]["late_route_changes"] == 0
    assert_same_delays(real, run_json("sim", *arguments), rel=0.01)


def test_stations_with_antennas_and_acquisition_hand_over_without_loss(tmp_path):
    text = RING.replace("min_elevation_deg = 10", 'min_elevation_deg = 10\nantennas = 2\nacquisition = "2s"')
    arguments = (write(tmp_path, text), "--duration", "20min")
    real, simulated = run_json("lab", "run", *arguments, "--speed", 300), run_json("sim", *arguments)
    assert real["handovers"] == simulated["handovers"] > 0 and real["control"]["links_withdrawn"] == 0
    assert_same_delays(real, simulated, rel=0.01)


@pytest.mark.parametrize("protocol", ["udp", "tcp"])
def test_the_delay_of_a_bundle_does_not_grow_with_the_speed(tmp_path, protocol):
    plan = plan_file(tmp_path, [("a", "b", 0, 900, 0.05), ("b", "c", 0, 900, 0.05)])
    flow = 'flow = [{ from = "a", to = "c", kind = "bundle", per_second = 0.2 }]'
    file = write(tmp_path, f'plan = "{plan}"\nduration = 600\n{flow}\n[dtn]\nprotocol = "{protocol}"\n')
    real, simulated = run_json("lab", "run", file, "--speed", 300), run_json("sim", file)
    # The first bundle over TCP waits for a session on each link, which adds 0.6 s to one of 120 delays.
    assert_same_delays(real, simulated, abs=0.002 + 0.006 * (protocol == "tcp"))


class Paced:
    """A pacer and one participant, which take turns in one process."""

    def __init__(self, speed=1000.0, waits_at_start=False):
        self.shared = SharedTime(["daemon"])
        self.shared.publish(Segment(0.0, 1000.0, 1.0, 1000.0))
        self.shared.expect("daemon")
        self.participant = Participant(self.shared, "daemon")
        # The supervisor always has a message, so the pacer returns where it would wait.
        self._message = os.eventfd(1)
        self._pacer = pacer.Pacer(pacer.Pacing(self.shared, 0.1, 8.0, waits_at_start), self._message)
        self._target = Clock(time.monotonic(), 1000.0, speed)

    def run(self, until=1100.0):
        """Return the time at which the clock stops, or `until`."""
        while segment := self._pacer.next_segment(self._target, math.inf):
            while self.shared.now() < segment.end:
                pass
            if segment.end >= until:
                return until
        return self.shared.now()

    def become_idle(self):
        self.participant.select(1e-6)
        self.shared.busy_since[0] = math.inf

    def close(self):
        for each in (self.participant, *self.shared.epolls):
            each.close()
        for descriptor in (self._message, self.shared.finished, *self.shared.wakers):
            os.close(descriptor)


@pytest.fixture
def paced():
    yield (paced := Paced())
    paced.close()


def test_the_clock_waits_for_a_busy_process_and_for_a_timer(paced):
    assert paced.run() == pytest.approx(1000.1, abs=1e-6)
    rung = []
    paced.participant.set_alarm(1005.0, lambda: rung.append(paced.shared.now()))
    paced.become_idle()
    assert paced.run() == pytest.approx(1005.1, abs=1e-6) and not rung
    paced.become_idle()
    assert rung == [pytest.approx(1005.1, abs=1e-6)]


def test_the_clock_waits_for_input_that_has_not_been_read(paced):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        paced.participant.register(ours, selectors.EVENT_READ)
        paced.become_idle()
        theirs.send(b"x")
        assert paced.run() == pytest.approx(1000.1, abs=1e-6)
        ours.recv(1)
        assert paced.run(1010.0) == 1010.0


@pytest.mark.parametrize(("waits_at_start", "reached"), [(False, 1000.2), (True, 1000.1)])
def test_in_real_time_only_the_cold_start_of_a_crowded_lab_waits(waits_at_start, reached):
    with contextlib.closing(Paced(1.0, waits_at_start)) as paced:
        assert paced.run(1000.2) == pytest.approx(reached, abs=1e-6)


def test_the_clock_goes_on_without_a_process_that_has_hung(paced, monkeypatch):
    monkeypatch.setattr(pacer, "_HANG_TIMEOUT_S", 0.0)
    assert paced.run() == pytest.approx(1000.1, abs=1e-6)
    assert paced.run(1010.0) == 1010.0
