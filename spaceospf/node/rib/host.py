"""What the driver reports about the host's own addresses and routes."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class HostPrefixes:
    """Each set holds prefixes, on all of the host's devices, whether or not they run OSPF."""

    addresses: frozenset[str] = frozenset()
    """The host's own addresses, each as a prefix of full length."""
    connected: frozenset[str] = frozenset()
    """The networks to which the host has a connected route."""
    unrouted: frozenset[str] = frozenset()
    """The networks in which the host has an address, but no connected route."""

    def is_local(self, prefix: str) -> bool:
        return prefix in self.connected or prefix in self.addresses

    def differences(self, other: "HostPrefixes") -> frozenset[str]:
        return (
            (self.addresses ^ other.addresses)
            | (self.connected ^ other.connected)
            | (self.unrouted ^ other.unrouted)
        )
