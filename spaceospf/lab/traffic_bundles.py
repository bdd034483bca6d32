"""The bundle traffic generator.

It sends each bundle flow through the daemons' control sockets, as an application would, and counts the
arrivals.
"""

import asyncio
import contextlib
import math

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.bundle_values import Refused
from spaceospf.daemon.control.client.bundles import BundleClient
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab.lab_daemon import control_socket
from spaceospf.lab.traffic_ip import answer_supervisor, rate_divisor
from spaceospf.model.errors import Unavailable
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.report import Probes
from spaceospf.scenario.traffic import BundleStream

_RECONNECT_S = 0.2


class BundleTraffic:
    """Runs all bundle flows, and answers the same requests from the supervisor as `IpTraffic` does."""

    def __init__(self, scenario: Scenario, clock: Clock, supervisor: SyncClient) -> None:
        self._scenario, self._clock, self._supervisor = scenario, clock, supervisor
        self._probes = [Probes() for _ in scenario.flows]
        self._rate_divisor = rate_divisor(scenario, clock, "bundle")
        self._end = scenario.end

    async def run(self) -> None:
        streams = BundleStream.all_of(self._scenario, self._probes)
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(job(stream)) for stream in streams for job in (self._send, self._receive)
            ]
            while await asyncio.to_thread(answer_supervisor, self._supervisor, self._probes, self._stop):
                pass
            for task in tasks:
                task.cancel()

    def _stop(self) -> None:
        self._end = -math.inf

    async def _send(self, stream: BundleStream) -> None:
        """Send one flow's bundles on schedule. Nothing is sent while the source's daemon is down."""
        flow, clock, due = stream.flow, self._clock, max(self._clock.instant, stream.flow.at)
        while stream.has_more and due < self._end:
            with contextlib.suppress(Unavailable):
                async with BundleClient(control_socket(flow.source)) as client:
                    while stream.has_more and max(due, clock.now()) < self._end:
                        clock.call_at(due, (is_due := asyncio.Event()).set)
                        await is_due.wait()
                        if due < self._end:
                            await self._send_one(stream, client)
                        due += self._rate_divisor / flow.per_second
            await asyncio.sleep(_RECONNECT_S)
            due = max(due, clock.now())

    async def _send_one(self, stream: BundleStream, client: BundleClient) -> None:
        """Send one probe. It is counted first, because it may arrive before the source has responded."""
        probes = stream.probes
        number = probes.sent(self._clock.now())
        try:
            sent = await client.send(stream.endpoint, stream.payload(number), **stream.flow.options)
            if sent.arrival:
                probes.promises[number] = sent.arrival
        except Refused:
            pass
        except Unavailable:
            probes.remove_last()
            if not client.is_connected:
                raise
            probes.refused += 1

    async def _receive(self, stream: BundleStream) -> None:
        while True:
            with contextlib.suppress(Unavailable):
                async with BundleClient(control_socket(stream.flow.destination)) as client:
                    while True:
                        bundle = await client.receive(stream.endpoint)
                        stream.arrived(bundle.payload, bundle.arrived)
                        await client.confirm(bundle)
            await asyncio.sleep(_RECONNECT_S)
