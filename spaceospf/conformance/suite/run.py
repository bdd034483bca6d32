"""Runs one conformance case."""

import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from spaceospf.conformance.suite.cases import Case, setup_steps
from spaceospf.conformance.suite.ethernet import EthernetPort
from spaceospf.conformance.suite.observe import observe
from spaceospf.conformance.suite.profiles import BYSTANDERS, Profile
from spaceospf.conformance.suite.tester import Failure, NotSupported, Tester


@dataclass(frozen=True, slots=True)
class Result:
    """The result of one case. `reason` says why it failed or was skipped."""

    verdict: Literal["pass", "fail", "skip"]
    reason: str | None
    seconds: float
    capture: Path


def run_case(case: Case, profile: Profile, interface: str, captures: Path) -> Result:
    began, capture = time.monotonic(), captures / f"{profile}-{case.name}.pcap"
    with closing(EthernetPort(interface, (case.identity, *BYSTANDERS), capture)) as port:
        try:
            failure = _run_steps(case, Tester(port, profile, case.identity))
        except NotSupported as missing:
            return Result("skip", str(missing), time.monotonic() - began, capture)
    return Result("fail" if failure else "pass", failure, time.monotonic() - began, capture)


def _run_steps(case: Case, tester: Tester) -> str | None:
    """Run the setup and the action of a case. Return the reason if it fails, and None if it passes."""
    try:
        for step in case.setup or setup_steps(tester.profile)[case.start]:
            tester.mark()
            step(tester)
    except Failure as failure:
        return f"while bringing the router to {case.start}: {failure}"
    try:
        tester.mark()
        case.action(tester)
        if case.end and (found := observe(tester)) is not case.end:
            return f"the router went to {found}, but should be in {case.end}"
    except Failure as failure:
        return str(failure)
    return None
