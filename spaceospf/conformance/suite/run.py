"""Running one case."""

import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from spaceospf.conformance.suite.cases import Case, ways
from spaceospf.conformance.suite.observe import observe
from spaceospf.conformance.suite.profiles import BYSTANDERS, Profile
from spaceospf.conformance.suite.tester import Failure, Tester
from spaceospf.conformance.suite.wire import Wire


@dataclass(frozen=True, slots=True)
class Result:
    failure: str | None
    seconds: float
    capture: Path


def run_case(case: Case, profile: Profile, interface: str, captures: Path) -> Result:
    began, capture = time.monotonic(), captures / f"{profile}-{case.name}.pcap"
    with closing(Wire(interface, (case.identity, *BYSTANDERS), capture)) as wire:
        failure = _play(case, Tester(wire, profile, case.identity))
    return Result(failure, time.monotonic() - began, capture)


def _play(case: Case, tester: Tester) -> str | None:
    try:
        for step in case.way or ways(tester.profile)[case.start]:
            tester.mark()
            step(tester)
    except Failure as failure:
        return f"on the way to {case.start}: {failure}"
    try:
        tester.mark()
        case.act(tester)
        if case.end and (found := observe(tester)) is not case.end:
            return f"it went to {found}, and should be in {case.end}"
    except Failure as failure:
        return str(failure)
    return None
