"""Checks of the host's addresses and sysctls, which the daemon reports but never changes."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from spaceospf.model.ids import is_ipv4
from spaceospf.node.config import RouterConfig

if TYPE_CHECKING:
    from spaceospf.daemon.netlink.link_monitor import Device

_STRICT = 1


def host_warnings(config: RouterConfig, devices: "Mapping[str, Device]") -> Iterator[str]:
    """Yield a warning for each host setting that would keep traffic from reaching or crossing this router."""
    for address in config.address or ():
        if not _is_assigned(address, devices):
            yield f"{address} is advertised, but no device has it: `ip address add {address} dev lo`"
    if _sysctl("ipv6", "all", "forwarding") == 0:
        yield "IPv6 forwarding is off: `sysctl net.ipv6.conf.all.forwarding=1`"


def ipv4_warnings(config: RouterConfig, devices: "Mapping[str, Device]") -> Iterator[str]:
    """Yield the warnings that matter only to a router that has IPv4 routes."""
    names = list(dict.fromkeys(each.name for each in config.interface if each.is_space))
    if _sysctl("ipv4", "all", "forwarding") == 0:
        yield "IPv4 forwarding is off: `sysctl net.ipv4.ip_forward=1`"
    elif off := [name for name in names if _sysctl("ipv4", name, "forwarding") == 0]:
        yield f"IPv4 forwarding is off on {', '.join(off)}: {_command(off, 'forwarding', 1)}"
    if filtered := [name for name in names if name in devices and _filters_strictly(name, devices[name])]:
        yield (
            f"reverse path filtering on {', '.join(filtered)} drops the IPv4 packets that arrive on another "
            f"device than their replies leave by: {_command(['all', *filtered], 'rp_filter', 0)}"
        )


def ipv4_source(config: RouterConfig, devices: "Mapping[str, Device]") -> str | None:
    """Return the router's IPv4 address, if the host has it. The kernel refuses any other as a preferred source."""
    return next(
        (each for each in config.address or () if is_ipv4(each) and _is_assigned(each, devices)), None
    )


def _filters_strictly(name: str, device: "Device") -> bool:
    """On a device without an IPv4 address, Linux applies the loose filter as if it were the strict one."""
    mode = max(_sysctl("ipv4", each, "rp_filter") or 0 for each in ("all", name))
    return mode == _STRICT or bool(mode and not device.ipv4_addresses)


def _is_assigned(address: str, devices: "Mapping[str, Device]") -> bool:
    return any(str(each.ip) == address for device in devices.values() for each in device.all_addresses)


def _sysctl(family: str, device: str, key: str) -> int | None:
    try:
        return int(Path("/proc/sys/net", family, "conf", device, key).read_text())
    except OSError:
        return None


def _command(names: Iterable[str], key: str, value: int) -> str:
    """In the name of a sysctl, a slash stands for a dot in the name of a device."""
    settings = (f"net.ipv4.conf.{name.replace('.', '/')}.{key}={value}" for name in names)
    return f"`sysctl {' '.join(settings)}`"
