"""Lists the links that are up, and sends their changes to the clients of `lab links --follow`."""

import math
import socket
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import msgpack

from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab.network import device_name
from spaceospf.lab.processes import ask_helper
from spaceospf.model.time import format_instant
from spaceospf.scenario.channel_model import ChannelModel, LinkDirection
from spaceospf.scenario.configs import INTERFACE
from spaceospf.scenario.transmitter import LinkStats

_Ends = tuple[int, int]
_LOOKAHEAD_S = 3600.0
_MIN_STEP_S = 0.001
_MAX_UNSENT_BYTES = 16 << 20


@dataclass(slots=True)
class _Follower:
    """Its socket never blocks, so that a client that does not read cannot hold up the lab."""

    socket: socket.socket
    unsent: bytearray = field(default_factory=bytearray)

    def flush(self) -> bool:
        """Send what the socket takes, and return whether the client should be kept."""
        try:
            if self.unsent:
                del self.unsent[: self.socket.send(self.unsent)]
            is_connected = bool(self.socket.recv(1))
        except BlockingIOError:
            is_connected = True
        except OSError:
            is_connected = False
        return is_connected and len(self.unsent) < _MAX_UNSENT_BYTES


class LinkWatch:
    """Each direction of a link is a row of its own. It is up if a frame that is sent now would arrive."""

    def __init__(self, model: ChannelModel, channel: SyncClient, veth_per_link: bool) -> None:
        self._model, self._channel, self._veth_per_link = model, channel, veth_per_link
        self._routers = {spec.number: spec for spec in model.scenario.routers.values()}
        self._directions = {
            (a, b): each[b] for a, each in sorted(model.link_directions.items()) for b in sorted(each)
        }
        self._followers: list[_Follower] = []
        self._up: set[_Ends] = set()
        self._check_at: dict[_Ends, float] = {}
        self._version = -1

    @property
    def has_followers(self) -> bool:
        return bool(self._followers)

    def links(self, now: float) -> list[dict[str, Any]]:
        return self._rows([ends for ends, each in self._directions.items() if each.arrival(now)], now)

    def follow(self, sock: socket.socket, now: float) -> None:
        """Take over a client's socket. Its first message has all the links that are up."""
        self._send_changes(now)
        sock.setblocking(False)
        self._followers.append(_Follower(sock, bytearray(self._message(self._up, (), now))))

    def poll(self, now: float) -> float:
        """Send the changes since the last call, and return the time at which there may be more."""
        if not self._followers:
            return math.inf
        self._send_changes(now)
        for follower in [each for each in self._followers if not each.flush()]:
            self._followers.remove(follower)
            follower.socket.close()
        return min(self._check_at.values(), default=math.inf)

    def _send_changes(self, now: float) -> None:
        if self._version != self._model.version:
            self._version, self._check_at = self._model.version, dict.fromkeys(self._directions, -math.inf)
        before = set(self._up)
        for ends in [ends for ends, time in self._check_at.items() if time <= now]:
            _, end, delay_s, _, deadline = self._directions[ends].piece_at(now)
            if self._directions[ends].arrival(now):
                self._up.add(ends)
                end = min(end, deadline - delay_s)
            else:
                self._up.discard(ends)
            self._check_at[ends] = max(end, now + _MIN_STEP_S)
        if self._followers and self._up != before:
            message = self._message(self._up - before, before - self._up, now)
            for follower in self._followers:
                follower.unsent += message

    def _message(self, up: Iterable[_Ends], down: Iterable[_Ends], now: float) -> bytes:
        times = {"time": format_instant(now), "elapsed": round(now - self._model.scenario.start, 3)}
        changes = {"up": self._rows(sorted(up), now), "down": self._rows(sorted(down), now)}
        return bytes(msgpack.packb({"result": times | changes}))

    def _rows(self, chosen: list[_Ends], now: float) -> list[dict[str, Any]]:
        @cache
        def sets_in(direction: LinkDirection) -> float | None:
            windows = direction.in_view(now, now + _LOOKAHEAD_S)
            return round(windows[0][1] - now, 3) if windows and windows[0][1] < now + _LOOKAHEAD_S else None

        rows, counters = [], ask_helper(self._channel, {"counters": chosen}) if chosen else []
        for (a, b), (frames, size, *fields) in zip(chosen, counters, strict=True):
            near, far, direction = self._routers[a], self._routers[b], self._directions[a, b]
            arrival, stats = direction.arrival(now), LinkStats(*fields)
            rate_bps = self._model.link_limits(a, b, now)[0].rate_bps
            rows.append(
                {
                    "from": near.name,
                    "to": far.name,
                    "interface": device_name(far) if self._veth_per_link else INTERFACE,
                    "next_hop": far.link_local,
                    "from_address": near.address,
                    "to_address": far.address,
                    "from_ipv4_address": near.ipv4_address,
                    "to_ipv4_address": far.ipv4_address,
                    "delay": arrival and round(arrival - now, 6),
                    "rate_bps": rate_bps if rate_bps < math.inf else None,
                    "sets_in": arrival and sets_in(direction),
                    "frames": frames,
                    "bytes": size,
                    "dropped_queue_full": stats.dropped_queue_full,
                    "dropped_error": stats.dropped_error,
                    "dropped_link_down": stats.dropped_link_down,
                }
            )
        return rows
