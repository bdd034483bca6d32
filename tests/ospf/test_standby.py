"""Several interfaces to one link (RFC 5340 4.9). Router 1 has three ports on the switch of routers 2 and 3."""

from heapq import heappush

import pytest

from spaceospf.node.show import views
from tests.hosts import colony
from tests.ospf.pump import Pump

PORTS = {
    (1, "a"): "fe80::a",
    (1, "b"): "fe80::b",
    (1, "c"): "fe80::c",
    (2, "a"): "fe80::2",
    (3, "a"): "fe80::3",
}
KEY = 'key = [{ id = 1, secret = "sesame" }]\n'


class Switch(Pump):
    def __init__(self, settings='network = "broadcast"\n'):
        self.unplugged, self.senders = set(), set()
        configs = [colony(1, "a", "b", "c"), colony(2, "a"), colony(3, "a")]
        super().__init__(
            [text.replace("hello_interval", settings + "hello_interval") for text in configs], []
        )
        self.run_until(20)

    def address(self, number, device):
        return PORTS[number, device]

    def ports(self):
        return [row["state"] != "Standby" for row in views.interfaces(self.nodes[1])]

    def next_hops(self):
        there, back = self.nodes[1].routes["fd00::2/128"], self.nodes[2].routes["fd00::1/128"]
        return there.interface, back.address

    def changes(self):
        return sum("->" in line for line in self.log)

    def _collect(self, number, node):
        self.log += [entry.text for entry in node.log_entries()]
        for device, destination, data in node.datagrams():
            sender = (number, device)
            self.senders.add(sender)
            for port, address in PORTS.items():
                is_addressed = port != sender and destination in (address, "ff02::5", "ff02::6")
                if is_addressed and not {port, sender} & self.unplugged:
                    heappush(
                        self._queue,
                        (self.now + 0.01, next(self._serial), *port, PORTS[sender], destination, data),
                    )


@pytest.mark.parametrize(
    "settings",
    ['network = "broadcast"\n', 'network = "broadcast"\n' + KEY, 'network = "point-to-multipoint"\n'],
)
def test_only_one_port_sends_and_routing_is_steady(settings):
    lan = Switch(settings)
    changes, lan.senders = lan.changes(), set()
    lan.run_for(40)
    assert lan.ports() == [True, False, False] and lan.senders == {(1, "a"), (2, "a"), (3, "a")}
    assert lan.changes() == changes and lan.next_hops() == ("a", "fe80::a")
    assert not any(node.log.counters["duplicate_router_ids"] for node in lan.nodes.values())


@pytest.mark.parametrize("has_carrier", [True, False])
def test_a_standby_port_takes_over_and_keeps_its_role_when_the_first_returns(has_carrier):
    lan = Switch()
    lan.unplugged.add((1, "a"))
    if not has_carrier:
        lan.nodes[1].interface_down(lan.now, "a", "no carrier")
        assert lan.ports()[1]
    lan.run_for(20)
    assert lan.ports() == [True, True, False] and lan.next_hops() == ("b", "fe80::b")
    changes = len(lan.states(2, 1))
    lan.unplugged.clear()
    lan.nodes[1].interface_up(lan.now, "a", "fe80::a", 1500)
    lan.run_for(20)
    assert lan.ports() == [False, True, False] and lan.next_hops() == ("b", "fe80::b")
    assert has_carrier or len(lan.states(2, 1)) == changes
    assert not any(node.log.counters["duplicate_router_ids"] for node in lan.nodes.values())


def test_the_active_port_stays_active_across_a_graceful_restart():
    lan = Switch()
    lan.nodes[1].interface_down(lan.now, "a", "no carrier")
    lan.run_for(20)
    lan.nodes[1].prepare_restart(lan.now)
    lan.run_for(1)
    lan.boot(1, lan.nodes[1].restart_state)
    lan.run_for(20)
    assert lan.ports() == [False, True, False] and lan.next_hops() == ("b", "fe80::b")
    assert "the restart is over: every neighbor is Full again" in lan.log
