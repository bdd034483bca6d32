"""What `show bundles` and `show contacts` print. Times are seconds from now."""

import math
from itertools import chain, islice
from typing import Any

from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.bpa.delivery import Adu
from spaceospf.dtn.config import UNLIMITED_BPS
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.reservation.requester import Promise
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.time import LAST_INSTANT

Row = dict[str, Any]

MAX_ROWS = 10_000


def bundles(agent: BundleProtocolAgent) -> list[Row]:
    """One row for each bundle that is for us, and for each fragment or copy that is on its way."""
    units = (_unit(unit, agent.context.now) for unit in agent.delivery)
    return list(
        islice(chain(units, (_parcel(agent, parcel) for parcel in agent.forwarder.parcels())), MAX_ROWS)
    )


def gauges(agent: BundleProtocolAgent) -> dict[str, int]:
    return {"bundles_held": agent.storage.count, "bundle_bytes_held": agent.storage.used}


def transfers(agent: BundleProtocolAgent) -> list[Row]:
    known = agent.reception.transfers.promises.known.values()
    return [_transfer(promise, agent.context.now) for promise in known]


def _transfer(promise: Promise, now: float) -> Row:
    nodes = promise.table.nodes if promise.table else ()
    times = {"deadline_in": promise.deadline, "promised_in": promise.arrival, "arrived_in": promise.arrived}
    return {
        "id": promise.id,
        "to": promise.to,
        "size": promise.size,
        "state": promise.state,
        "why": promise.why,
        "path": [str(Eid.of_node(node)) for node in nodes],
        **{key: time and round(time - now, 3) for key, time in times.items()},
    }


def contacts(agent: BundleProtocolAgent) -> list[Row]:
    """The plan that bundles are routed on."""
    agent.forwarder.activate()
    now, survey = agent.context.now, agent.plan.current
    onward = (contact for groups in survey.passageways.values() for group in groups for contact in group)
    found = [*((c, False) for some in survey.links.values() for c in some), *((c, True) for c in onward)]
    return [
        {
            "from": str(Eid.of_node(c.source)),
            "to": str(Eid.of_node(c.destination)),
            "starts_in": round(max(0.0, c.start - now), 3),
            "ends_in": round(c.end - now, 3) if c.end < LAST_INSTANT else None,
            "delay": round(c.delay, 6),
            "rate": c.rate if c.rate < UNLIMITED_BPS else None,
            "confidence": round(c.confidence, 4),
            "is_summary": is_summary,
        }
        for c, is_summary in sorted(
            (item for item in found if item[0].end > now), key=lambda item: item[0].start
        )
    ]


def _row(held: BundleMetadata, now: float, size: int, state: str, why: str, until: float = math.inf) -> Row:
    return {
        "id": held.whole_id,
        "from": str(held.primary.source),
        "to": str(held.primary.destination),
        "size": size,
        "priority": blocks.PRIORITY_NAMES[held.priority],
        "state": state,
        "why": why,
        "until": round(max(0.0, min(until, held.expires) - now), 3),
        "expires_in": round(held.expires - now, 3),
        "offset": None,
        "neighbor": None,
        "arrives_in": None,
    }


def _unit(unit: Adu, now: float) -> Row:
    held, size = unit.first, unit.covered.size
    if not unit.is_whole:
        return _row(
            held, now, size, "reassembly", f"{held.total - size:,} of its {held.total:,} bytes have not come"
        )
    if unit.is_taken:
        return _row(held, now, size, "taken", "an application has it, and has not confirmed")
    return _row(held, now, size, "delivery", f"no application has taken it from {unit.endpoint}")


def _parcel(agent: BundleProtocolAgent, parcel: PendingFragment) -> Row:
    held, now = parcel.held, agent.context.now
    row = _row(held, now, parcel.end - parcel.start, str(parcel.state), *_wait(agent, parcel))
    if parcel.end - parcel.start < held.total:
        row["offset"] = held.primary.offset + parcel.start
    if parcel.candidate and parcel.state not in (State.LIMBO, State.ROUTING):
        row["neighbor"] = str(Eid.of_node(parcel.neighbor))
        row["arrives_in"] = round(max(0.0, parcel.candidate.projected_arrival - now), 3)
    return row


def _wait(agent: BundleProtocolAgent, parcel: PendingFragment) -> tuple[str, float]:
    """Why it is still here, and until when."""
    forwarder, now, candidate = agent.forwarder, agent.context.now, parcel.candidate
    if parcel.state is State.LIMBO:
        waiting = forwarder.yard.limbo.destinations[parcel.destination]
        return waiting.parcels[parcel], waiting.timer.when
    if parcel.leg:
        is_waiting = parcel.state is State.SCHEDULED
        why = "its window has not come, for {}" if is_waiting else "{} has not acknowledged it"
        return why.format(Eid.of_node(parcel.leg.node)), parcel.leg.start if is_waiting else parcel.leg.end
    if parcel.state is State.ROUTING or candidate is None:
        return "it is about to be routed", now
    neighbor = Eid.of_node(parcel.neighbor)
    if parcel.state is State.CUSTODY:
        return f"{neighbor} has not signalled that it has custody", forwarder.yard.custody.due(parcel)
    if (outlet := forwarder.outlets.get(parcel.neighbor)) is None:
        return "it is about to be routed", now
    if parcel.state is State.QUEUED:
        if candidate.hops[0].start > now:
            return f"the contact with {neighbor} has not begun", candidate.earliest_transmission
        why = (
            "others are ahead of it"
            if next(outlet.queued(), None) is not parcel
            else "the link is busy or not ready"
        )
        return f"{why}, on the way to {neighbor}", candidate.earliest_transmission
    if parcel.transfer and parcel.transfer.is_stalled:
        return f"the rest of it waits for the next contact with {neighbor}", outlet.peer.next_chance(now)
    sent = max(now, candidate.earliest_transmission + parcel.size * 8 / candidate.hops[0].rate)
    return f"{neighbor} has not acknowledged it", outlet.peer.answer_due(sent, 0.0)
