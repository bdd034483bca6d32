"""The output of `bundle list`: one row for each stored bundle, however many fragments or copies it has."""

from collections.abc import Iterator

from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.security_rules import Pattern
from spaceospf.dtn.show import Row as Row
from spaceospf.dtn.show import adu_row, assembly_row, fragment_row
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.model.extents import Extents

_SHARED_FIELDS = ("id", "priority", "state", "why", "expires_in")


def stored_bundles(agent: BundleProtocolAgent, source: Pattern, destination: Pattern) -> Iterator[Row | None]:
    """Yield the rows, and None after each small step, so that the caller can pause.

    A bundle that arrives after the first step is not listed. One that leaves before its turn is not listed either.
    """

    def matches(metadata: BundleMetadata) -> bool:
        return source.matches(metadata.primary.source) and destination.matches(metadata.primary.destination)

    adus, in_transit = list(agent.delivery), list(agent.forwarder.table.bundles)
    for assembly in list(agent.security):
        if assembly.parts and matches(assembly.first):
            yield _row(
                assembly.first, assembly_row(assembly, agent.now), assembly.covered.size, len(assembly.parts)
            )
        else:
            yield None
    for adu in adus:
        if not adu.first.is_removed and matches(adu.first):
            yield _row(adu.first, adu_row(adu, agent.now), adu.covered.size, len(adu.parts))
        else:
            yield None
    # Most bundles are whole. They get no list, because a million lists would make garbage collection slow.
    firsts: dict[str, BundleMetadata] = {}
    others: dict[str, list[BundleMetadata]] = {}
    for metadata in in_transit:
        if matches(metadata) and firsts.setdefault(metadata.whole_id, metadata) is not metadata:
            others.setdefault(metadata.whole_id, []).append(metadata)
        yield None
    for name, first in firsts.items():
        yield from _in_transit(agent, [first, *others.get(name, ())])


def _in_transit(agent: BundleProtocolAgent, parts: list[BundleMetadata]) -> Iterator[Row | None]:
    """Yield the row of a bundle that is to be forwarded. Its state is that of its first pending fragment."""
    pending, first, records = Extents(), None, 0
    for part in parts:
        state = agent.forwarder.table.bundles.get(part)
        records += state is not None
        for fragment in list(state.fragments) if state else ():
            if state and fragment in state.fragments:
                first = first or fragment_row(agent, fragment)
                pending.add(part.primary.offset + fragment.start, part.primary.offset + fragment.end)
            yield None
    yield first and _row(parts[0], first, pending.size, records)


def _row(metadata: BundleMetadata, shown: Row, held: int, parts: int) -> Row:
    return {key: shown[key] for key in _SHARED_FIELDS} | {
        "source": shown["from"],
        "destination": shown["to"],
        "size": metadata.total,
        "held": held,
        "parts": parts,
    }
