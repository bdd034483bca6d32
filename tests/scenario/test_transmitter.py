"""The transmitter, against arithmetic and queueing theory, and the limits that a scenario states."""

import math
import random

import pytest

from spaceospf.model.errors import InputError
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.limits import UNLIMITED, LinkLimits
from spaceospf.scenario.transmitter import LinkStats, Transmitter
from tests.support import scenario, write


def transmit(limits, frames):
    """Offer each `(time, size, is_routing)`, and return when each intact frame ends, by index, and the counters."""
    transmitter, ends = Transmitter(random.Random(1).random), {}

    def send_until(time, now):
        while transmitter.is_waiting and transmitter.free_at <= time:
            index, is_intact = transmitter.send_next(max(now, transmitter.free_at), limits)
            if is_intact:
                ends[index] = transmitter.free_at

    for index, (time, size, is_routing) in enumerate(frames):
        send_until(time, -math.inf)
        transmitter.offer(limits, index, size, is_routing)
        send_until(time, time)
    send_until(math.inf, -math.inf)
    return ends, transmitter.stats


def test_routing_packet_passes_a_full_queue_but_does_not_interrupt_a_frame():
    ends, stats = transmit(LinkLimits(8000, 2000), [(0, 1000, False)] * 5 + [(0.5, 500, True)])
    assert ends == {0: 1.0, 5: 1.5, 1: 2.5, 2: 3.5}
    assert stats == LinkStats(bytes_sent=3500, busy_s=3.5, dropped_queue_full=2)


def test_mean_delay_is_that_of_an_m_d_1_queue():
    draw, time, frames = random.Random(0), 0.0, []
    for _ in range(30_000):
        frames.append((time := time + draw.expovariate(0.6), 1000, False))
    ends, _ = transmit(LinkLimits(8000, 10**9), frames)
    mean_s = sum(end - frames[index][0] for index, end in ends.items()) / len(frames)
    assert mean_s == pytest.approx(1 + 0.6 / (2 * (1 - 0.6)), rel=0.03)  # The Pollaczek-Khinchine formula.


def test_rate_is_exact_for_frames_shorter_than_the_resolution_of_the_clock():
    ends, _ = transmit(LinkLimits(100e9, 10**9), [(1.8e9, 1000, False)] * 5000)
    assert ends[4999] - 1.8e9 == pytest.approx(5000 * 8000 / 100e9, rel=1e-3)


SHELL = """
[[constellation]]
name = "sat"
walker = {{ pattern = "delta", planes = 1, per_plane = 4, altitude_km = 9000, inclination_deg = 0 }}
{}
"""
LINK = '[[link]]\nbetween = ["sat-0-0", "sat-0-1"]\n'


def limits(folder, text, sender="sat-0-0", receiver="sat-0-1"):
    built = scenario(folder, SHELL.format(text))
    ends = (built.routers[name].number for name in (sender, receiver))
    return ChannelModel(built).link_limits(*ends, built.start)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", UNLIMITED),
        ('queue = "50ms"', UNLIMITED),
        ("rate_bps = 10e6", LinkLimits(10e6, 62_500)),
        ("rate_bps = 1e4", LinkLimits(1e4, 24_000)),
        ('rate_bps = 8e6\nqueue = "20ms"', LinkLimits(8e6, 20_000)),
        ("rate_bps = 8e6\nqueue = 0.02", LinkLimits(8e6, 20_000)),
        ('rate_bps = 8e6\nqueue = "64KiB"', LinkLimits(8e6, 65_536)),
        ("rate_bps = 8e6\nqueue = 9000", LinkLimits(8e6, 9000)),
        ('rate_bps = 1e3\nqueue = "1ms"', LinkLimits(1e3, 3000)),
        ('rate_bps = 8e6\n[channel]\nqueue = "1s"', LinkLimits(8e6, 1_000_000)),
        ("error_rate = 0.1", LinkLimits(error_rate=0.1)),
        (LINK + 'rate_bps = 8e6\nqueue = "9kB"', LinkLimits(8e6, 9000)),
        ("rate_bps = 8e6\n" + LINK, UNLIMITED),
    ],
)
def test_only_stated_limits_are_enforced(tmp_path, text, expected):
    assert limits(tmp_path, text) == limits(tmp_path, text, "sat-0-1", "sat-0-0") == expected


@pytest.mark.parametrize(
    ("back", "expected"),
    [
        ("rate_bps = 8e5", LinkLimits(8e5, 100_000)),
        ('rate_bps = 8e5, queue = "5kB"', LinkLimits(8e5, 5000)),
        ("power_w = 2", UNLIMITED),
    ],
)
def test_back_sets_the_limits_of_the_other_direction(tmp_path, back, expected):
    text = f'{LINK}rate_bps = 8e6\nqueue = "1s"\nback = {{ {back} }}'
    assert limits(tmp_path, text) == LinkLimits(8e6, 1_000_000)
    assert limits(tmp_path, text, "sat-0-1", "sat-0-0") == expected


@pytest.mark.parametrize(("default", "rate_bps"), [("", math.inf), ("rate_bps = 10e6", 10e6)])
def test_site_file_states_the_rate_of_each_row(tmp_path, default, rate_bps):
    write(tmp_path, "name,lat,lon,rate_bps\na,0,0,8e6\nb,0,9,\n", "sites.csv")
    text = f'[[site]]\nfile = "sites.csv"\nqueue = "1s"\n{default}'
    assert limits(tmp_path, text, "a") == LinkLimits(8e6, 1_000_000)
    assert limits(tmp_path, text, "b").rate_bps == rate_bps


FLOW = '[[flow]]\nfrom = "sat-0-0"\nto = "sat-0-1"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("queue = 100", 'queue: "100" needs a unit; write a duration'),
        ('queue = "5m"', "could be minutes or megabytes"),
        ("queue = -1", "is not the length of a queue"),
        ("queue = nan", "is not the length of a queue"),
        ("queue = [1]", "is not the length of a queue"),
        (FLOW + "size = 1501", "size: is the length of each IP packet; write 56 to 1500"),
        (FLOW + "size = 55", "write 56 to 1500"),
        (FLOW + "rate_bps = 1e6\nper_second = 10", "remove one of the two"),
        (FLOW + "rate_bps = 1e12", "rate_bps: is out of range for a size of 1500 bytes"),
    ],
)
def test_bad_value_is_refused_with_the_fix(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        scenario(tmp_path, SHELL.format(text))
