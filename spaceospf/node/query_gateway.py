"""Joins diffusion's gateway to the bundle agent."""

from collections.abc import Callable

from spaceospf.diffusion.core import Diffusion
from spaceospf.diffusion.gateway import SERVICE, Gateway
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.bpa.delivery import PendingDelivery
from spaceospf.dtn.bpa.origination import Request
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import InputError
from spaceospf.model.timers import Timer


def make_gateway(core: Diffusion, agent: BundleProtocolAgent | None, number: int) -> Gateway:
    if agent is None:
        return Gateway(core, None, None, number)
    ours = f"ipn:{agent.context.node}.{SERVICE}"

    def post(node: str, payload: bytes, failed: Callable[[], None]) -> None:
        request = Request(to=f"ipn:{node}.{SERVICE}", source=ours, lifetime=core.config.lifetime)
        try:
            agent.reception.send(request, payload, lambda held: None if held else failed())
        except InputError:
            failed()

    def take(taken: PendingDelivery) -> None:
        source = taken.unit.first.primary.source
        agent.delivery.confirm(taken.unit)
        listen.start(core.timers.now)
        if source.service == SERVICE:
            gateway.receive(source.node, taken.payload)
        else:
            core.log.drop("diffusion_stranger", f"a bundle from {source}: it is not a query service")

    gateway = Gateway(core, str(agent.context.node), post, number)
    listen = Timer(core.timers, lambda: agent.delivery.take(Eid.parse(ours), take))
    listen.start(core.timers.now)
    return gateway
