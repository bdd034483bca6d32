"""Prefix-LSAs, in which a gateway floods the prefixes of its colony through space. Each LSA fits one packet."""

from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import AREA_PREFIXES, DOMAIN_PREFIXES
from spaceospf.ospf.wire.lsa_space import PrefixLsa

_PREFIXES_PER_LSA = 50
MAX_PREFIXES = 50_000


def export(ospf: InstanceState, prefixes: set[str]) -> None:
    """Set the exported prefixes. Each stays in the LSA that it was first put in, so a change floods only one LSA."""
    groups = ospf.exports.groups
    before = [set(group) for group in groups]
    new = sorted(prefixes.difference(*before), reverse=True)
    for group in groups:
        group &= prefixes
    for ls_id in range(MAX_PREFIXES // _PREFIXES_PER_LSA):
        if new and ls_id == len(groups):
            groups.append(set())
        while new and len(groups[ls_id]) < _PREFIXES_PER_LSA:
            groups[ls_id].add(new.pop())
    if new:
        why = f"at most {MAX_PREFIXES:,} are advertised in space"
        ospf.log.drop("too_many_prefixes", f"{len(new)} of the colony's prefixes: {why}")
    if groups != before:
        originate(ospf)


def originate(ospf: InstanceState) -> None:
    """Update the Prefix-LSAs, and schedule their renewal."""
    exports, now, renewal_s = ospf.exports, ospf.timers.now, ospf.horizon_s * ospf.renewal_fraction
    if not exports.issued <= now < exports.issued + renewal_s:
        exports.issued = now
    if ospf.do_not_advertise:
        scopes = [(area.database, AREA_PREFIXES) for area in ospf.areas.values() if area.KIND == "space"]
    else:
        scopes = [(ospf.space_database, DOMAIN_PREFIXES)]
    for ls_id, group in enumerate(exports.groups):
        lsa = PrefixLsa(exports.issued + 2 * ospf.horizon_s, tuple(map(PrefixEntry, sorted(group))))
        for database, ls_type in scopes:
            database.originator.originate(ls_type, ls_id, lsa.encode() if group else None)
    exports.renewal_timer.start(exports.issued + renewal_s)
