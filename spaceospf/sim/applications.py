"""The two ends of each bundle flow."""

from collections.abc import Callable

from spaceospf.dtn.agent import Agent
from spaceospf.dtn.delivery import Taken
from spaceospf.dtn.held import Held
from spaceospf.dtn.origin import Request
from spaceospf.dtn.promises import Promise
from spaceospf.dtn.wire.eid import Eid
from spaceospf.formats.settings import convert
from spaceospf.scenario.traffic import BundleStream


def send(stream: BundleStream, agent: Agent) -> None:
    """The simulator's disk is instant, so the answer comes before another is sent."""
    probes, now = stream.probes, agent.context.now

    def stored(held: Held | None) -> None:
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


def listen(stream: BundleStream, agent: Agent, later: Callable[[Callable[[], None]], None]) -> None:
    """Take and confirm each bundle as it comes."""

    def take(taken: Taken) -> None:
        stream.arrived(taken.payload, agent.context.now)
        agent.delivery.confirm(taken.unit)
        later(lambda: listen(stream, agent, later))

    agent.delivery.take(Eid.parse(stream.endpoint), take)
