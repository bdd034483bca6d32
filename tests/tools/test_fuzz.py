"""The fuzzer's targets, on their seeds and on a few changes to them, without atheris."""

import random

import pytest

from tools.faults import fuzz
from tools.faults.fuzz._values import change_a_value

MODULES = fuzz.modules()
ODD = [b"", b"\0", b"\xff", b"\n", b'"', b"-", b"0", b"9" * 30, b"1e999", b"nan", b"[", b",", b"="]


def mutated(seed, chance):
    data = bytearray(seed)
    for _ in range(chance.randint(1, 3)):
        at, other = chance.randint(0, len(data)), chance.randint(0, len(data))
        pieces = [chance.choice(ODD), chance.randbytes(1), data[other : other + 20]]
        data[at : at + chance.choice([0, 1, 1, 8])] = chance.choice(pieces)
    return bytes(data)


@pytest.mark.parametrize("name", MODULES)
def test_a_target_raises_nothing(name):
    target, seeds = fuzz.load(MODULES[name], name)
    chance, inputs, raised = random.Random(name), seeds(), {}
    changed = [change(chance.choice(inputs), chance) for change in [mutated] * 150 + [change_a_value] * 75]
    for data in inputs + changed:
        try:
            target(data)
        except Exception as error:
            raised[repr(error)] = data
    assert inputs and raised == {}
