"""The output of `show bundles`, `show transfers` and `show contacts`. Times are in seconds from now."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.bpa.delivery import Adu
from spaceospf.dtn.config import UNLIMITED_BPS
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.reservation.requester import DeadlineTransfer
from spaceospf.dtn.security.assembly import Assembly
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.time import LAST_INSTANT

Row = dict[str, Any]

MAX_ROWS = 10_000


def bundles(agent: BundleProtocolAgent) -> list[Row]:
    return list(islice(bundle_rows(agent), MAX_ROWS))


def bundle_rows(agent: BundleProtocolAgent) -> Iterator[Row]:
    """Yield one row for each ADU for this node, each bundle that awaits BPSec, and each fragment to be forwarded."""
    yield from (adu_row(adu, agent.now) for adu in agent.delivery)
    yield from (assembly_row(assembly, agent.now) for assembly in agent.security)
    yield from (fragment_row(agent, fragment) for fragment in agent.forwarder.fragments())


def gauges(agent: BundleProtocolAgent) -> dict[str, int]:
    return {"bundles_held": agent.stored_bundles, "bundle_bytes_held": agent.stored_bytes}


def transfers(agent: BundleProtocolAgent) -> list[Row]:
    recent = agent.reservations.requester.transfers.values()
    return [_transfer_row(transfer, agent.now) for transfer in recent]


def _transfer_row(transfer: DeadlineTransfer, now: float) -> Row:
    nodes = transfer.table.nodes if transfer.table else ()
    times = {
        "deadline_in": transfer.deadline,
        "promised_in": transfer.arrival,
        "arrived_in": transfer.arrived,
    }
    return {
        "id": transfer.id,
        "to": transfer.to,
        "size": transfer.size,
        "state": transfer.state,
        "why": transfer.why,
        "path": [str(Eid.of_node(node)) for node in nodes],
        **{key: time and round(time - now, 3) for key, time in times.items()},
    }


def contacts(agent: BundleProtocolAgent) -> list[Row]:
    """Return one row for each contact in the plan that bundles are routed on."""
    agent.forwarder.activate()
    now, plan_state = agent.now, agent.plan.current
    onward = (contact for groups in plan_state.passageways.values() for group in groups for contact in group)
    found = [*((c, False) for some in plan_state.links.values() for c in some), *((c, True) for c in onward)]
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


def _row(
    metadata: BundleMetadata, now: float, size: int, state: str, why: str, until: float = math.inf
) -> Row:
    return {
        "id": metadata.whole_id,
        "from": str(metadata.primary.source),
        "to": str(metadata.primary.destination),
        "size": size,
        "priority": blocks.PRIORITY_NAMES[metadata.priority],
        "state": state,
        "why": why,
        "until": round(max(0.0, min(until, metadata.expires) - now), 3),
        "expires_in": round(metadata.expires - now, 3),
        "offset": None,
        "neighbor": None,
        "arrives_in": None,
    }


def adu_row(adu: Adu, now: float) -> Row:
    metadata, size = adu.first, adu.covered.size
    if not adu.is_complete:
        return _row(
            metadata,
            now,
            size,
            "reassembly",
            f"{metadata.total - size:,} of its {metadata.total:,} bytes have not arrived",
        )
    if adu.is_taken:
        return _row(metadata, now, size, "taken", "an application has it, and has not confirmed")
    return _row(metadata, now, size, "delivery", f"no application has taken it from {adu.endpoint}")


def assembly_row(assembly: Assembly, now: float) -> Row:
    return _row(assembly.first, now, assembly.covered.size, "security", assembly.status)


def fragment_row(agent: BundleProtocolAgent, fragment: PendingFragment) -> Row:
    metadata, now = fragment.metadata, agent.now
    row = _row(
        metadata, now, fragment.end - fragment.start, str(fragment.state), *_waiting_reason(agent, fragment)
    )
    if fragment.end - fragment.start < metadata.total:
        row["offset"] = metadata.primary.offset + fragment.start
    if fragment.candidate and fragment.state not in (State.LIMBO, State.ROUTING):
        row["neighbor"] = str(Eid.of_node(fragment.neighbor))
        row["arrives_in"] = round(max(0.0, fragment.candidate.projected_arrival - now), 3)
    return row


def _waiting_reason(agent: BundleProtocolAgent, fragment: PendingFragment) -> tuple[str, float]:
    """Return why a fragment is still on this node, and until when it is expected to wait."""
    forwarder, now, candidate = agent.forwarder, agent.now, fragment.candidate
    if fragment.state is State.LIMBO:
        waiting = forwarder.table.limbo.destinations[fragment.destination]
        return waiting.fragments[fragment], waiting.timer.when
    if fragment.leg:
        is_waiting = fragment.state is State.SCHEDULED
        why = "its reserved window to {} has not begun" if is_waiting else "{} has not acknowledged it"
        return why.format(
            Eid.of_node(fragment.leg.node)
        ), fragment.leg.start if is_waiting else fragment.leg.end
    if fragment.state is State.ROUTING or candidate is None:
        return "it is about to be routed", now
    neighbor = Eid.of_node(fragment.neighbor)
    if fragment.state is State.CUSTODY:
        return f"{neighbor} has not signaled that it has custody", forwarder.table.custody.due(fragment)
    if (queue := forwarder.queues.get(fragment.neighbor)) is None:
        return "it is about to be routed", now
    if fragment.state is State.QUEUED:
        if candidate.hops[0].start > now:
            return f"the contact with {neighbor} has not begun", candidate.earliest_transmission
        why = (
            "others are ahead of it"
            if next(queue.queued(), None) is not fragment
            else "the link is busy or not ready"
        )
        return f"{why}, in the queue for {neighbor}", candidate.earliest_transmission
    if fragment.transfer and fragment.transfer.is_stalled:
        return f"the rest of it waits for the next contact with {neighbor}", queue.peer.next_send_time(now)
    sent = max(now, candidate.earliest_transmission + fragment.size * 8 / candidate.hops[0].rate)
    return f"{neighbor} has not acknowledged it", queue.peer.answer_due(sent, 0.0)
