"""The simulated applications that send and receive each bundle flow."""

from bisect import bisect_left
from collections.abc import Callable, Sequence

from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.bpa.delivery import PendingDelivery
from spaceospf.dtn.origination import Request
from spaceospf.dtn.reservation.requester import DeadlineTransfer
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.bundle import Bundle, from_dtn_time
from spaceospf.dtn.wire.eid import Eid
from spaceospf.formats.toml import convert
from spaceospf.scenario.report import Probes
from spaceospf.scenario.traffic import BundleStream
from spaceospf.sim.links import DropCause


def send(stream: BundleStream, agent: BundleProtocolAgent) -> None:
    """Send the flow's next bundle. The simulated disk has no delay, so it is stored before another is sent."""
    probes, now = stream.probes, agent.now

    def stored(metadata: BundleMetadata | None) -> None:
        if metadata:
            probes.sent(now)
        else:
            probes.refused += 1

    request = convert("flow", {"to": stream.endpoint, **stream.flow.options}, Request)
    number = len(probes.times)

    def answered(transfer: DeadlineTransfer) -> None:
        if transfer.state == "promised" and transfer.arrival:
            probes.promises[number] = transfer.arrival

    if request.deadline:
        agent.send_with_deadline(request, stream.payload(probes.sent(now)), answered)
    else:
        agent.send(request, stream.payload(number), stored)


def listen(
    stream: BundleStream, agent: BundleProtocolAgent, later: Callable[[Callable[[], None]], None]
) -> None:
    """Take and confirm each of the flow's bundles as it arrives."""

    def take(taken: PendingDelivery) -> None:
        stream.arrived(bytes(taken.payload), agent.now)
        agent.confirm(taken.adu)
        later(lambda: listen(stream, agent, later))

    agent.take(Eid.parse(stream.endpoint), take)


def record_drop(probes: Probes, number: int, cause: DropCause) -> None:
    if cause == "queue_full":
        probes.dropped_by_congestion(number)
    elif cause == "error":
        probes.dropped_by_error(number)


def dropped(streams: Sequence[BundleStream], datagram: bytes, cause: DropCause) -> None:
    """Record why a link dropped a datagram of the UDP convergence layer, which does not send it again."""
    bundle = Bundle.decode(datagram)
    primary, data = bundle.primary, bytes(bundle.payload.data)
    for stream in (each for each in streams if Eid.parse(each.endpoint) == primary.destination):
        # Only the first fragment has the bundle's number, so the bundle is found by its creation time.
        times, created = stream.probes.times, from_dtn_time(primary.created_ms)
        for number in range(bisect_left(times, created - 0.002), bisect_left(times, created + 0.002)):
            if stream.payload(number).startswith(data, primary.offset):
                record_drop(stream.probes, number, cause)
