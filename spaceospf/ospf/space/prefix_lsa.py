"""Prefix-LSAs, in which a router floods its redistributed prefixes through space. Each LSA fits one packet."""

from collections.abc import Container, Mapping

from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import AREA_PREFIXES, DOMAIN_PREFIXES
from spaceospf.ospf.wire.lsa_space import PrefixLsa

_PREFIXES_PER_LSA = 50
_MAX_METRIC = 0xFFFF
MAX_PREFIXES = 50_000


def export(ospf: InstanceState, metrics: Mapping[str, int]) -> None:
    """Set the exported prefixes. Each stays in the LSA that it was first put in, so a change floods only one LSA."""
    groups, before, prefixes = ospf.exports.groups, ospf.exports.metrics, set(metrics)
    if metrics == before:
        return
    ospf.exports.metrics = dict(metrics)
    different = {prefix for prefix, metric in before.items() if metrics.get(prefix) != metric}
    changed = {ls_id for ls_id, group in enumerate(groups) if not group.isdisjoint(different)}
    new = sorted(prefixes.difference(*groups), reverse=True)
    for ls_id in changed:
        groups[ls_id] &= prefixes
    for ls_id in range(MAX_PREFIXES // _PREFIXES_PER_LSA):
        if new and ls_id == len(groups):
            groups.append(set())
        while new and len(groups[ls_id]) < _PREFIXES_PER_LSA:
            groups[ls_id].add(new.pop())
            changed.add(ls_id)
    if new:
        why = f"at most {MAX_PREFIXES:,} are advertised in space"
        ospf.log.drop("too_many_prefixes", f"{len(new)} redistributed prefixes: {why}")
    if changed:
        originate(ospf, changed)


def originate(ospf: InstanceState, only: Container[int] | None = None) -> None:
    """Update the Prefix-LSAs, or `only` those with some Link State IDs, and schedule their renewal."""
    exports, now, renewal_s = ospf.exports, ospf.timers.now, ospf.horizon_s * ospf.renewal_fraction
    if not exports.issued <= now < exports.issued + renewal_s:
        exports.issued, only = now, None
    if ospf.do_not_advertise:
        scopes = [(area.database, AREA_PREFIXES) for area in ospf.areas.values() if area.KIND == "space"]
    else:
        scopes = [(ospf.space_database, DOMAIN_PREFIXES)]
    for ls_id, group in enumerate(exports.groups):
        if only is not None and ls_id not in only:
            continue
        entries = (PrefixEntry(each, 0, min(exports.metrics[each], _MAX_METRIC)) for each in sorted(group))
        lsa = PrefixLsa(exports.issued + 2 * ospf.horizon_s, tuple(entries))
        for database, ls_type in scopes:
            database.originator.originate(ls_type, ls_id, lsa.encode() if group else None)
    exports.renewal_timer.start(exports.issued + renewal_s)
