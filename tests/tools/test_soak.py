"""The soak test's verdict tells a leak from a table that fills."""

import random

import pytest

from tools.faults.soak import has_leveled_off


@pytest.mark.parametrize(
    ("growth_kb", "is_level"),
    [
        pytest.param(lambda n: 0, True, id="constant"),
        pytest.param(lambda n: 20 * min(n, 80), True, id="a table that fills"),
        pytest.param(lambda n: 300 * (n > 150), True, id="one late step"),
        pytest.param(lambda n: n, False, id="a kilobyte in each round"),
        pytest.param(lambda n: 100 * (n // 20), False, id="a leak in steps"),
        pytest.param(lambda n: 3000 * (n > 150), False, id="one large late step"),
    ],
)
def test_a_plateau_is_recognized_in_spite_of_temporary_buffers(growth_kb, is_level):
    chance = random.Random(0)
    samples = [60_000 + growth_kb(n) + 1800 * (n % 3 > 0) * chance.randint(0, 1) for n in range(200)]
    assert has_leveled_off(samples) == is_level
