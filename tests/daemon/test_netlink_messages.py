"""Our netlink constants and route messages, compared with those of pyroute2."""

import socket

import pytest
from pyroute2 import netlink
from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl import ifaddrmsg, ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from spaceospf.daemon.netlink import constants
from spaceospf.daemon.netlink.messages import Route, encode_route


def test_every_constant_has_the_value_that_pyroute2_gives_it():
    theirs = vars(netlink) | vars(rtnl) | vars(ifaddrmsg) | vars(ifinfmsg)
    theirs |= {f"RTN_{name}".upper(): value for name, value in rtnl.rt_type.items()}
    theirs |= {f"RTPROT_{name}".upper(): value for name, value in rtnl.rt_proto.items()}
    ours = {name: value for name, value in vars(constants).items() if name.isupper()}
    assert ours == {name: theirs[name] for name in ours}


def next_hop(hop):
    via = hop.get_attr("RTA_VIA")
    assert not via or via["family"] == socket.AF_INET6
    return via["addr"] if via else hop.get_attr("RTA_GATEWAY") or ""


@pytest.mark.parametrize(
    ("prefix", "gateways", "source"),
    [
        ("fd00:1::/48", ((3, "fe80::1"),), None),
        ("fd00:1::/48", ((3, ""),), "fd00::7"),
        ("::/0", ((3, "fe80::1"), (70000, "fe80::2"), (5, "")), None),
        ("10.1.0.0/16", ((3, "192.0.2.1"),), None),
        ("10.1.0.0/16", ((3, "fe80::1"),), "10.0.0.7"),
        ("10.1.0.0/16", ((3, "fe80::1"), (4, "192.0.2.1"), (5, "fe80::2")), "10.0.0.7"),
    ],
)
def test_pyroute2_decodes_the_route_that_we_encoded(prefix, gateways, source):
    route = Route(prefix, 2**32 - 1, 89, 110, gateways)
    data = encode_route(constants.RTM_NEWROUTE, constants.NLM_F_CREATE, route, source)
    message = rtmsg(data)
    message.decode()
    hops = [(hop["oif"], next_hop(hop)) for hop in message.get_attr("RTA_MULTIPATH") or ()]
    assert route == Route(
        f"{message.get_attr('RTA_DST')}/{message['dst_len']}",
        message.get_attr("RTA_TABLE"),
        message["proto"],
        message.get_attr("RTA_PRIORITY"),
        tuple(hops or [(message.get_attr("RTA_OIF"), next_hop(message))]),
    )
    assert message.get_attr("RTA_PREFSRC") == source
    assert (message["type"], message["header"]["length"]) == (rtnl.rt_type["unicast"], len(data))
