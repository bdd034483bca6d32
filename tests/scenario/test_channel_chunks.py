"""The channel computes each link an hour at a time, which must not show."""

import numpy as np
import pytest

from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.load import load_scenario


@pytest.mark.parametrize("name", ["iridium", "iridium-ideal"])
def test_a_permanent_link_carries_frames_at_every_instant_around_the_start_of_a_chunk(name):
    network = load_scenario(name)
    channel = ChannelModel(network)
    for slot in range(10):
        a, b = (network.routers[f"leo-5-{each}"].number for each in (slot, slot + 1))
        link = channel.link_directions[a][b]
        edge = link._chunk_at(network.start + 7200)[0]
        assert None not in map(link.arrival, (edge + np.arange(-20, 21) * 5e-5).tolist())
