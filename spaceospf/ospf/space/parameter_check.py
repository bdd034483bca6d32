"""The check that all routers of a space area have the same routing parameters.

Routers that differ in them change their routes at different times or to different paths, so packets can loop. Each
router states its parameters in its own SR-LSA, and compares those of all others with its own. A difference is only
reported, because dropping the adjacency would make it impossible to change a parameter one router at a time.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from spaceospf.model.areas import label
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import SpaceArea
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, LsaKey
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.ospf.wire.parameters_tlv import METRICS, SNAPSHOTS, RoutingParameters
from spaceospf.routing.snapshot.llar_merge import Weights

# These three are in nominal seconds.
_FIRST_REVIEW = 1.0  # The LSAs that arrive in this time share one warning.
_REVIEW_INTERVAL = 5.0
_WARNING_INTERVAL = 60.0

_MAX_NAMED_ROUTERS = 3


class Mismatch(NamedTuple):
    """One key of `[routing]` in which a router differs from us. The values are text, as in a configuration."""

    router: int
    key: str
    theirs: str
    ours: str


def read_lsa(ospf: InstanceState, area: SpaceArea, router: int, lsa: SpaceRouterLsa) -> None:
    """Note the originator of an SR-LSA for the next review, if its parameters differ from ours."""
    if lsa.parameters and lsa.parameters != ospf.parameters:
        check, timers = area.parameter_check, ospf.timers
        check.routers.add(router)
        check.review_timer.start_by(timers.now + _FIRST_REVIEW * timers.values.interval_unit_s)


def mismatches(ospf: InstanceState, area: SpaceArea) -> list[Mismatch]:
    """List the current differences. A router that states no parameters has none."""
    ours, found = _as_text(ospf.parameters), []
    for router in sorted(area.parameter_check.routers):
        lsa = area.database.content(LsaKey(SPACE_ROUTER, 0, router), SpaceRouterLsa)
        theirs = _as_text(lsa.parameters) if lsa and lsa.parameters else {}
        found += [
            Mismatch(router, key, theirs[key], value)
            for key, value in ours.items()
            if theirs.get(key, value) != value
        ]
    return found


def review(ospf: InstanceState, area: SpaceArea) -> None:
    """Count and log the differences that have begun or ended. This repeats for as long as any remains."""
    check, now, unit_s = area.parameter_check, ospf.timers.now, ospf.timers.values.interval_unit_s
    current = mismatches(ospf, area)
    check.routers = {each.router for each in current}
    if begun := set(current) - check.counted:
        ospf.log.count("parameter_mismatches", len(begun))
    check.counted = set(current)
    check.logged &= check.counted

    by_key = defaultdict(list)
    for each in current:
        by_key[each.key].append(each)
    for key in sorted(check.warned_keys - by_key.keys()):
        check.warned_keys.remove(key)
        ospf.log.info(f"routing.{key} no longer differs among the routers of area {label(area.id)}")
    for key, differing in by_key.items():
        new = [each for each in differing if each not in check.logged]
        if new and not 0 <= now - check.warned_at.get(key, -math.inf) < _WARNING_INTERVAL * unit_s:
            check.warned_at[key] = now
            check.warned_keys.add(key)
            check.logged.update(new)
            ospf.log.warning(_warning(ospf, area, new))
    if current:
        check.review_timer.start(now + _REVIEW_INTERVAL * unit_s)


def _warning(ospf: InstanceState, area: SpaceArea, new: list[Mismatch]) -> str:
    named = ", ".join(f"{each.theirs} at {ospf.name_of(each.router)}" for each in new[:_MAX_NAMED_ROUTERS])
    if (others := len(new) - _MAX_NAMED_ROUTERS) > 0:
        named += f" (`show mismatches` lists {others} more)"
    return (
        f"routing.{new[0].key} differs: it is {new[0].ours} here, but {named}; packets can loop "
        f"until all routers of area {label(area.id)} have the same value"
    )


def _as_text(parameters: RoutingParameters) -> dict[str, str]:
    # Adding zero turns -0.0 into 0.0.
    weights = zip(Weights._fields, (weight + 0.0 for weight in parameters.weights), strict=False)
    return {
        "guard": f"{parameters.guard_ms / 1000:.10g} s",
        "settle": f"{parameters.settle_ms / 1000:.10g} s",
        "metric": METRICS.get(parameters.metric, f"unknown ({parameters.metric})"),
        "snapshots": SNAPSHOTS.get(parameters.snapshots, f"unknown ({parameters.snapshots})"),
        **{f"weights.{name}": str(weight).removesuffix(".0") for name, weight in weights},
    }
