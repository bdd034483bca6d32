"""The two ends of each bundle flow."""

from collections.abc import Callable

from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.bpa.delivery import PendingDelivery
from spaceospf.dtn.bpa.origination import Request
from spaceospf.dtn.reservation.requester import Promise
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.eid import Eid
from spaceospf.formats.toml import convert
from spaceospf.scenario.traffic import BundleStream


def send(stream: BundleStream, agent: BundleProtocolAgent) -> None:
    """The simulator's disk is instant, so the answer comes before another is sent."""
    probes, now = stream.probes, agent.context.now

    def stored(held: BundleMetadata | None) -> None:
        if held:
            probes.sent(now)
        else:
            probes.refused += 1

    request = convert("flow", {"to": stream.endpoint, **stream.flow.options}, Request)
    number = len(probes.times)

    def answered(promise: Promise) -> None:
        if promise.state == "promised" and promise.arrival:
            probes.promises[number] = promise.arrival

    if request.deadline:
        agent.reception.promise(request, stream.payload(probes.sent(now)), answered)
    else:
        agent.reception.send(request, stream.payload(number), stored)


def listen(
    stream: BundleStream, agent: BundleProtocolAgent, later: Callable[[Callable[[], None]], None]
) -> None:
    """Take and confirm each bundle as it comes."""

    def take(taken: PendingDelivery) -> None:
        stream.arrived(taken.payload, agent.context.now)
        agent.delivery.confirm(taken.unit)
        later(lambda: listen(stream, agent, later))

    agent.delivery.take(Eid.parse(stream.endpoint), take)
