"""Conversion between the addresses of the bundle agent and those of sockets."""

import socket

from spaceospf.daemon.sockets.udp import Address
from spaceospf.dtn.actions import ClaAddress


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def socket_address(address: ClaAddress) -> Address:
    if ":" not in address.host:
        return address.host, address.port
    device = address.device
    return (
        address.host,
        address.port,
        0,
        int(device[1:]) if device[:1] == "%" else socket.if_nametoindex(device) if device else 0,
    )


def cla_address(source: Address) -> ClaAddress:
    """Convert a source address, keeping its scope as `%index`."""
    host = source[0].partition("%")[0]
    return ClaAddress(
        host.removeprefix("::ffff:") if "." in host else host,
        source[1],
        f"%{source[3]}" if source[3:] and source[3] else "",
    )
