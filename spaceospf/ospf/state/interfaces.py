"""Areas, interfaces and neighbors (RFC 2328 6, 9, 10), and the scheduled links of Space OSPF (II.C, II.D.1).

They are in one module because each refers both to its parts and to its owner.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from enum import StrEnum
from typing import ClassVar, NamedTuple, cast

from spaceospf.model.areas import label
from spaceospf.model.schedule import NEVER, Quality, Schedule, Window, merge, overlap, window_after
from spaceospf.model.time import LAST_INSTANT
from spaceospf.orbit.forecast import Forecast
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.ospf.config import InterfaceConfig, NeighborConfig
from spaceospf.ospf.fsm import ADJACENT, InterfaceState, NeighborEvent, NeighborState
from spaceospf.ospf.state.derivation import Derivation
from spaceospf.ospf.state.lsdb import Lsdb, LsdbEntry, NumberedLsas, router_name
from spaceospf.ospf.state.procedures import (
    BroadcastQueue,
    ClockCheck,
    DrDeclaration,
    Election,
    Exchange,
    FloodingLists,
    Keychain,
    Pacer,
    ParameterCheck,
)
from spaceospf.ospf.state.restart import Helper
from spaceospf.ospf.state.timers import TimerFactory, TimerKind
from spaceospf.ospf.wire import lsa, packets
from spaceospf.ospf.wire.causes_tlv import LinkTerms, Run
from spaceospf.ospf.wire.packets import OPTION_AT, OPTION_DC, OPTION_E, OPTION_R, OPTION_V6

_IPV6_AND_UDP_BYTES = 48
_MIN_HELLO_GAP_S = 0.002
_HELLOS_PER_LIGHT_TIME = 4


class Area:
    """An area. Its interfaces are either all space interfaces or all colony interfaces."""

    KIND: ClassVar[str]
    options = OPTION_V6 | OPTION_E | OPTION_R

    def __init__(self, factory: TimerFactory, router_id: int, area_id: int) -> None:
        self.id, self.router_id = area_id, router_id
        self.database = Lsdb(factory, router_id, is_space=self.KIND == "space")
        self.interfaces: list[Interface] = []

    def neighbors(self) -> Iterator[Neighbor]:
        for interface in self.interfaces:
            yield from interface.neighbors.values()

    def links(self) -> dict[int, ScheduledLink]:
        return {neighbor.id: neighbor.link for neighbor in self.neighbors() if neighbor.link}

    def link_to(self, router_id: int) -> ScheduledLink | None:
        for interface in self.interfaces:
            if neighbor := interface.neighbors.get(router_id):
                return neighbor.link
        return None


class SpaceArea(Area):
    """An area that is routed by SR-LSAs and summaries."""

    KIND = "space"
    options = Area.options | OPTION_DC

    def __init__(self, factory: TimerFactory, router_id: int, area_id: int) -> None:
        super().__init__(factory, router_id, area_id)
        self.router_lsa_issued = factory.timers.now
        self.renewal_timer = factory.timer(TimerKind.SPACE_ROUTER_LSA, self)
        self.parameter_check = ParameterCheck(factory, self)
        self.derivation = Derivation(factory, self, self.database)


class ColonyArea(Area):
    """An area that runs standard OSPFv3."""

    KIND = "colony"

    def __init__(self, factory: TimerFactory, router_id: int, area_id: int) -> None:
        super().__init__(factory, router_id, area_id)
        self.intra_area_prefixes = NumberedLsas(self.database, lsa.INTRA_AREA_PREFIX)
        self.inter_area_prefixes = NumberedLsas(self.database, lsa.INTER_AREA_PREFIX)
        self.inter_area_routers = NumberedLsas(self.database, lsa.INTER_AREA_ROUTER)
        self.origination_timer = factory.timer(TimerKind.COLONY_LSAS, self)

    @property
    def is_stub(self) -> bool:
        return not self.options & OPTION_E


class Interface:
    """The attachment of one device to one area."""

    def __init__(
        self,
        factory: TimerFactory,
        config: InterfaceConfig,
        interface_id: int,
        area: Area,
        link_database: Lsdb,
        domain_database: Lsdb,
        keychain: Keychain,
        on_same_device: dict[int, Interface],
    ) -> None:
        self.timers, self.config, self.name, self.id = factory.timers, config, config.name, interface_id
        self.area, self.keychain = area, keychain
        self.on_same_device = on_same_device
        """All interfaces of this device, including this one, by area ID."""
        self.address: str | None = None
        """None while the interface is down. Over UDP it is only a label."""
        self.last_address: str | None = None
        """The address before it last went down, from which packets may still be on their way."""
        self.mtu = 1280
        self.prefixes: tuple[str, ...] = ()
        self.addresses: tuple[str, ...] = ()
        self.link_database, self.domain_database = link_database, domain_database
        self.databases = [link_database, area.database, domain_database]
        if config.stub:  # No LSA with AS scope is flooded in a stub area (RFC 5340 4.5.1).
            self.databases.remove(domain_database)
            area.options &= ~OPTION_E
        self.election = Election(factory, self, config.priority)
        self.on_same_link: list[Interface] = []
        """Our other interfaces that have been heard on this link, or that have heard this one (RFC 5340 4.9)."""
        self.active_interface_timer = factory.interval_timer(TimerKind.ACTIVE_INTERFACE, self)
        self.broadcast = BroadcastQueue(factory, self) if config.is_broadcast else None
        self.hello = HelloSender(factory, self)
        self.neighbors: dict[int, Neighbor] = {}
        """The Neighboring Routers list, which includes configured neighbors that are Down."""
        self.not_down: dict[int, Neighbor] = {}
        self.dormant: dict[int, NeighborConfig] = {}
        """The configured neighbors that are not on that list yet, because their links are not needed yet."""
        self.configured_groups: list[tuple[LinkTerms, Quality, tuple[Run, ...]]] | None = None
        self.listed_since: float = LAST_INSTANT
        """The configured neighbors as our SR-LSA lists them, and the time from which it does."""
        self._only_directed = bool(config.neighbor) and all(entry.directed for entry in config.neighbor)

    def __str__(self) -> str:
        return f"{self.name} in {label(self.area.id)}" if len(self.on_same_device) > 1 else self.name

    @property
    def is_standby(self) -> bool:
        return self.election.state is InterfaceState.STANDBY

    @property
    def is_active(self) -> bool:
        return self.address is not None and not self.is_standby

    @property
    def options(self) -> int:
        return self.area.options | (OPTION_AT if self.keychain.trailer_bytes else 0)

    @property
    def multicasts_hellos(self) -> bool:
        start, end = self.config.membership
        return (
            start <= self.timers.now < end
            and not self.config.passive
            and not (self._only_directed and len(self.neighbors) == len(self.config.neighbor))
        )

    @property
    def max_body_bytes(self) -> int:
        """The largest packet body that fits the MTU."""
        return self.mtu - _IPV6_AND_UDP_BYTES - packets.HEADER.size - self.keychain.trailer_bytes

    def database_for(self, ls_type: int) -> Lsdb | None:
        """The LSDB for an LS type, or None if its flooding scope is reserved, or is the AS in a stub area.

        An unknown type without the U bit has link scope (RFC 5340 4.5.1).
        """
        scope = ls_type & lsa.SCOPE_MASK
        if scope == lsa.SCOPE_MASK or (scope == lsa.AS_SCOPE and self.config.stub):
            return None
        if scope == lsa.LINK_SCOPE or not (ls_type & lsa.U_BIT or ls_type in lsa.TYPE_NAMES):
            return self.link_database
        if scope == lsa.AREA_SCOPE:
            return self.area.database
        return self.domain_database

    def entry(self, key: lsa.LsaKey) -> LsdbEntry | None:
        database = self.database_for(key.type)
        return database.entries.get(key) if database else None


class HelloSender:
    """The Hello and inactivity timers for the neighbors of an interface, or for the one neighbor of a directed link."""

    def __init__(
        self, factory: TimerFactory, interface: Interface, directed_to: Neighbor | None = None
    ) -> None:
        self._timers, self._configured_s = factory.timers, interface.config.hello_s
        self.interface, self.directed_to = interface, directed_to
        self.awake: dict[int, Neighbor] = {}
        self.sleeping: dict[int, Neighbor] = {}
        self.polled: set[int] = set()
        """The neighbors that the next Hello asks for an immediate answer."""
        self.missed_ack_at: dict[int, float] = {}
        self.contents: object = None
        """The values that the last Hello was built from."""
        self.encoded: bytes | None = None
        """The last Hello, unless it had a timestamp. It can be sent again without a check until `reuse_until`."""
        self.reuse_until = self.timestamped_at = self.last_sent = -math.inf
        self.hello_timer = factory.timer(TimerKind.HELLO, self)
        self.inactivity_timer = factory.timer(TimerKind.INACTIVITY, self)

    @property
    def hello_s(self) -> float:
        """HelloInterval. It grows with the delay of a directed link, where a failure takes a light time to show."""
        configured_s = self._configured_s * self._timers.values.interval_unit_s
        link = self.directed_to.link if self.directed_to else None
        return max(configured_s, link.delay_s / _HELLOS_PER_LIGHT_TIME) if link else configured_s

    @property
    def dead_s(self) -> float:
        return self.hello_s * self.interface.config.dead_s / self.interface.config.hello_s

    @property
    def idle_s(self) -> float:
        """The time between adaptive Hellos while nothing changes, or 0 if Hellos are not adaptive."""
        idle_s = self.interface.config.idle_interval
        return max(idle_s * self._timers.values.interval_unit_s, self.hello_s) if idle_s else 0.0

    def invalidate(self) -> None:
        """Note that the contents of the next Hello may differ from the last."""
        self.reuse_until = -math.inf

    def timestamp_next(self) -> None:
        """Give the next Hello a timestamp."""
        self.reuse_until = self.timestamped_at = -math.inf

    def send_soon(self) -> None:
        self.invalidate()
        now = self._timers.now
        self.hello_timer.start_by(min(max(now, self.last_sent + _MIN_HELLO_GAP_S), now + _MIN_HELLO_GAP_S))

    def poll(self, neighbor: Neighbor) -> None:
        """Schedule a Hello that asks a space neighbor to answer at once."""
        self.polled.add(neighbor.id)
        self.send_soon()

    def note_missed_ack(self, neighbor: Neighbor) -> None:
        """With adaptive Hellos, poll a neighbor as soon as it has missed an acknowledgment."""
        if self.idle_s and self.missed_ack_at.get(neighbor.id, -math.inf) <= neighbor.last_received:
            self.missed_ack_at[neighbor.id] = self._timers.now
            self.poll(neighbor)


class Transition(NamedTuple):
    time: float
    state: NeighborState
    event: NeighborEvent
    reason: str


class Neighbor:
    def __init__(
        self, factory: TimerFactory, interface: Interface, config: NeighborConfig, area_databases: list[Lsdb]
    ) -> None:
        self.interface, self.config, self._area_databases = interface, config, area_databases
        self.id, self.is_configured = int(config.router_id), False
        self.address: str | None = config.address or config.link_local
        self.epoch: float | None = None
        self.interface_id = 0
        self.declaration = DrDeclaration()
        self.other_address: str | None = None
        """The address that it had before the current one."""
        self.address_changed_at = -math.inf
        self.id_conflicts = 0
        """How many Hellos in a row seemed to come from another router with its ID."""
        self.clock_offset_s: float | None = None
        self.clock = ClockCheck()
        self.do_not_advertise = False
        self.state = NeighborState.DOWN
        self.last_received = factory.timers.now
        self.suspect_since = -math.inf
        self.hello_cache_key: bytes | tuple[bytes] = b""
        self.history: deque[Transition] = deque(maxlen=32)
        self.hello = HelloSender(factory, interface, self) if config.directed else interface.hello
        self.pacer = Pacer(factory, self)
        self.helper = Helper(factory, self)
        self.exchange = Exchange(factory, self)
        self.flooding = FloodingLists(factory, self)
        self.link: ScheduledLink | None = None
        """Set on a space interface, and only there."""

    def __str__(self) -> str:
        return self.config.name or router_name(self._area_databases, self.id)

    @property
    def is_adjacent(self) -> bool:
        return self.state in ADJACENT

    @property
    def is_full(self) -> bool:
        """Whether routing treats it as Full, which includes the time of its graceful restart."""
        return self.state is NeighborState.FULL or self.helper.is_active

    @property
    def is_suspect(self) -> bool:
        """Whether it has been silent for so long that it has probably failed, before the dead interval is over."""
        return self.last_received == self.suspect_since

    @property
    def is_removable(self) -> bool:
        """Whether it is Down, and was learned rather than configured."""
        return self.state is NeighborState.DOWN and not (self.is_full or self.is_configured)

    @property
    def should_be_adjacent(self) -> bool:
        """RFC 2328 10.4."""
        election = self.interface.election
        return (
            not self.interface.config.is_broadcast
            or election.is_dr_or_backup
            or self.id in election.declaration.elected
        )

    @property
    def two_way_event(self) -> NeighborEvent:
        """The form that the event 2-WayReceived takes for this neighbor."""
        return NeighborEvent.TWO_WAY_RECEIVED if self.should_be_adjacent else NeighborEvent.TWO_WAY_ONLY

    @property
    def retransmit_s(self) -> float:
        """RxmtInterval, plus the round-trip time of a scheduled link."""
        round_trip_s = 2 * self.link.delay_s if self.link else 0.0
        return (
            self.interface.config.retransmit_s * self.interface.timers.values.interval_unit_s + round_trip_s
        )


class LinkStatus(StrEnum):
    UNCONFIRMED = "unconfirmed"
    """Not advertised yet. A link that should already be up is advertised once its neighbor is Full."""
    ADVERTISED = "advertised"
    WITHDRAWN = "withdrawn"


class ScheduledLink:
    """The predicted contact windows with a space neighbor, and the state of the link's SR-LSA."""

    def __init__(self, factory: TimerFactory, neighbor: Neighbor, guard_s: float) -> None:
        self.neighbor, self._timers, self._guard_s = neighbor, factory.timers, guard_s
        self.status = LinkStatus.UNCONFIRMED
        self.tx_schedule = NEVER
        """When we can send to the neighbor, with the delay and rate."""
        self.rx_windows: tuple[Window, ...] = ()
        """When the neighbor can send to us."""
        self.two_way_windows: tuple[Window, ...] = ()
        self.predicted_period: Window = (math.inf, -math.inf)
        self.window: Window | None = None
        """The current two-way window, or else the next one."""
        self.outages: tuple[Window, ...] = ()
        self.remote_outages: tuple[Window, ...] = ()
        self.flooded_outages: tuple[Window, ...] = ()
        """The neighbor's outages as its SR-LSA lists them, before any was ended by a poll."""
        self.remote_membership: Window = (0.0, LAST_INSTANT)
        self.predicted = NEVER, NEVER
        """The outgoing and incoming schedules before margins, outages and the antenna plan are applied."""
        self.forecasts: tuple[Forecast, ...] = ()
        """The geometry that they were cut from, which the next prediction may use again."""
        self.remote_trajectory: Trajectory | None = None
        """The trajectory from which the link was predicted. It is None if the contacts are configured."""

        self.own_acquisition_s = self.remote_acquisition_s = 0.0
        self.own_uncertainty_km = self.remote_uncertainty_km = 0.0
        """The uncertainties that the prediction allows for."""
        self.observed_uncertainty_km = 0.0
        self.remote_knows_margins = True
        """False for a neighbor whose software does not read uncertainties and acquisition times."""
        self.certain_windows: tuple[Window, ...] = ()
        self.certain_rx_windows: tuple[Window, ...] = ()
        """When the neighbor is in view in each direction, whatever the orbit errors are."""
        self.unused_periods: tuple[Window, ...] = ()
        """The times that the neighbor cannot know to be unused. They are announced as outages."""
        self.timed_out_at = self.missed_start = -math.inf
        """When we last gave up waiting for the neighbor, and the start of the last window that it missed."""

        self.needs_antenna = self.awaits_antenna_plan = False
        self.tracked_windows: tuple[Window, ...] = ()
        self.failed_until = -math.inf
        """The end of the pass in which the link last failed, unless it has recovered since."""

        self.listed_since: float | None = None
        """For a learned neighbor, the time from which our SR-LSA lists it."""
        self.unlisted_since = math.inf
        """Since when the link has waited for the neighbor's SR-LSA."""
        self.remote_listing = (False, True)
        """Whether the link was derived when the neighbor's SR-LSA was last read, and whether it still could be."""
        self.remote_terms = self.outdated_terms = LinkTerms()
        """What the neighbor's SR-LSA requires of a derived link, and what a poll has shown to be out of date."""
        self.remote_plan: tuple[Window, ...] | None = None
        """When a ground station at the far end of a derived link plans to track us, as its SR-LSA says."""
        self.remote_tracks: tuple[Window, ...] | None = None
        """The same, with the times at which it has polled us outside that plan."""
        self.remote_unused: tuple[Window, ...] = ()
        """The gaps in those tracks that cut a pass."""

        self.advertise_from = self.awaited_since = self._timers.now
        self.last_window_end = -math.inf
        self.renew_at = math.inf
        self.window_timer = factory.timer(TimerKind.CONTACT_WINDOW, self)
        self.renewal_task = factory.task(TimerKind.LINK_RENEWAL, self)
        self.prediction_task = factory.task(TimerKind.LINK_PREDICTION, self)

        contacts = neighbor.config.contact
        self.configured_schedules = [
            Schedule.flatten(
                (c.start, c.end, c.delay, c.quality) for c in contacts if c.direction != opposite
            )
            for opposite in ("in", "out")
            if contacts
        ]
        """The outgoing and incoming schedules, if the configuration lists contacts."""

    @property
    def area(self) -> SpaceArea:
        return cast(SpaceArea, self.neighbor.interface.area)

    @property
    def delay_s(self) -> float:
        return self.tx_schedule.delay_at(self._timers.now)

    @property
    def rate_bps(self) -> float:
        segment = self.tx_schedule.segment_at(self._timers.now)
        return segment[3].rate_bps if segment else 0.0

    @property
    def acquisition_s(self) -> float:
        return max(self.own_acquisition_s, self.remote_acquisition_s)

    @property
    def has_margins(self) -> bool:
        return bool(self.acquisition_s or self.own_uncertainty_km or self.remote_uncertainty_km)

    @property
    def membership(self) -> tuple[Window, ...]:
        """When both ends are in the link's area."""
        return overlap([self.neighbor.interface.config.membership], [self.remote_membership])

    @property
    def planned_outages(self) -> tuple[Window, ...]:
        """The outages that either end has planned."""
        return merge(sorted(self.outages + self.remote_outages + self.remote_unused))

    @property
    def is_expected(self) -> bool:
        """Whether a contact window is open, or opens so soon that it may be open by the neighbor's clock."""
        window = window_after(self.two_way_windows, self._timers.now)
        return window is not None and window[0] - self._guard_s <= self._timers.now

    @property
    def is_near_window(self) -> bool:
        """Whether the last contact window ended, or the next one begins, within the guard time."""
        after_last, before_next = self.near_window_edges
        return self._timers.now < after_last or self._timers.now >= before_next

    @property
    def near_window_edges(self) -> tuple[float, float]:
        """The times at which `is_near_window` changes."""
        next_start = self.window[0] if self.window else math.inf
        return self.last_window_end + self._guard_s, next_start - self._guard_s

    @property
    def earliest_reception(self) -> float:
        """When the first packet of this window can arrive. Silence before then is not a failure."""
        return self.window[0] + self.delay_s if self.window else -math.inf
