"""Connects the diffusion gateway to the bundle agent, which carries queries and their answers between nodes."""

from collections.abc import Callable

from spaceospf.diffusion.core import Diffusion
from spaceospf.diffusion.gateway import SERVICE, Gateway
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.bpa.delivery import PendingDelivery
from spaceospf.dtn.origination import Request
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import InputError
from spaceospf.model.timers import Timer


def make_gateway(core: Diffusion, agent: BundleProtocolAgent | None, number: int) -> Gateway:
    if agent is None:
        return Gateway(core, None, None, number)
    local_endpoint = f"ipn:{agent.config.node}.{SERVICE}"

    def post(node: str, payload: bytes, failed: Callable[[], None]) -> None:
        request = Request(to=f"ipn:{node}.{SERVICE}", source=local_endpoint, lifetime=core.config.lifetime)
        try:
            agent.send(request, payload, lambda metadata: None if metadata else failed())
        except InputError:
            failed()

    def take(taken: PendingDelivery) -> None:
        source = taken.adu.first.primary.source
        agent.confirm(taken.adu)
        listen.start(core.timers.now)
        if source.service == SERVICE:
            gateway.receive(source.node, bytes(taken.payload))
        else:
            core.log.drop("diffusion_stranger", f"a bundle from {source}: it is not a query service")

    gateway = Gateway(core, str(agent.config.node), post, number)
    listen = Timer(core.timers, lambda: agent.take(Eid.parse(local_endpoint), take))
    listen.start(core.timers.now)
    return gateway
