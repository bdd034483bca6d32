"""The first cryptographic sequence number of a run. FRR 8 wants its low half to rise, and its high half not to fall."""

import random

import pytest

from spaceospf.daemon import state
from spaceospf.node.config import load_config
from tests.hosts import colony
from tests.support import write


def config(tmp_path, has_state_dir):
    text = colony(1, "eth0", extra=f'state_dir = "{tmp_path}"' * has_state_dir)
    return load_config(write(tmp_path, text + 'key = [{ id = 1, secret = "sesame" }]'))


@pytest.mark.parametrize("has_state_dir", [True, False])
def test_each_half_rises_from_run_to_run(tmp_path, has_state_dir):
    """With a state directory that holds for any amount of traffic, and with the clock going back."""
    settings, chance, now, last = config(tmp_path, has_state_dir), random.Random(1), 1.8e9, 0
    for _ in range(8):
        first = state.first_sequence(settings, now)
        assert first >> 32 >= last >> 32 and first % 2**32 >= last % 2**32
        reserve, last, length_s = state.SequenceReserve(first), first, chance.choice([1, 20])
        for _ in range(length_s):
            last += 5000 if has_state_dir else 100
            reserve.renew(settings, last)
        now += -chance.uniform(0, 600) if has_state_dir else length_s + chance.random()


def test_a_file_without_a_low_half_still_raises_the_number(tmp_path):
    write(tmp_path, '{"format":1,"high":1900000000}', "sequence.json")
    assert state.first_sequence(config(tmp_path, True), 1.8e9) >> 32 == 1_900_000_000
