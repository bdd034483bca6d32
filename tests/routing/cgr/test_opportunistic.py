"""Contacts are predicted from the log of discovered contacts."""

import pytest

from spaceospf.routing.cgr.opportunistic import ContactLog, DiscoveredContact


def test_a_predicted_contact_is_as_long_as_the_time_that_the_log_covers():
    log = ContactLog()
    log.add([DiscoveredContact("1", "2", start, start + 10, 1000) for start in (0, 100, 200, 201)])
    (contact,) = log.predict(300)
    assert (contact.start, contact.end, contact.rate) == (300, 600, 3000 * 8 / 300)
    assert contact.confidence == pytest.approx(1 - 0.8**3)
