"""The configuration that the router under test must have. conf/conformance/ has matching files for each router."""

from dataclasses import dataclass
from enum import StrEnum

HELLO_S, DEAD_S, RETRANSMIT_S = 1, 4, 2
MIN_LS_INTERVAL_S, MIN_LS_ARRIVAL_S = 5, 1
GUARD_S, SETTLE_S, LSAS_THRESHOLD = 8, 3, 16

SLACK_S = 1.0
"""The tolerance that is added to each time limit of the protocol."""


class Profile(StrEnum):
    POINT_TO_POINT = "point-to-point"
    BROADCAST = "broadcast"
    SPACE = "space"
    DIRECTED = "directed"
    LEAF = "leaf"

    @property
    def is_space(self) -> bool:
        return self in (Profile.SPACE, Profile.DIRECTED, Profile.LEAF)

    @property
    def area(self) -> str:
        return "1.3.0.0" if self.is_space else "0.0.0.0"


class State(StrEnum):
    DOWN = "Down"
    INIT = "Init"
    TWO_WAY = "2-Way"
    EXSTART = "ExStart"
    EXCHANGE = "Exchange"
    LOADING = "Loading"
    FULL = "Full"
    SLEEPING = "Sleeping"


@dataclass(frozen=True, slots=True)
class Identity:
    router_id: str
    address: str
    mac: str


def _identity(router_id: str, number: int) -> Identity:
    return Identity(router_id, f"fe80::7e57:{number}", f"02:00:7e:57:00:0{number}")


TESTER = _identity("192.0.2.200", 1)
LOW_TESTER = _identity("0.0.0.1", 2)
"""A tester with a low router ID, for cases in which the router must be the master."""
BYSTANDERS = (_identity("192.0.2.201", 3), _identity("192.0.2.202", 4))
"""Two more simulated routers. They are the DR and BDR of a broadcast network, or further satellites in space."""
