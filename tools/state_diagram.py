"""Print the state diagrams of docs/protocol/protocol.md, from the transition tables in spaceospf.ospf.fsm.

python tools/state_diagram.py
"""

from collections import defaultdict
from collections.abc import Iterable
from enum import StrEnum

from spaceospf.ospf.fsm import ELECTED, INTERFACE_TRANSITIONS, TRANSITIONS, InterfaceState, NeighborState

_ELECTION = "election"


def _node(state: StrEnum | None) -> str:
    """The Mermaid identifier of a state, which must not contain a hyphen."""
    if state is None:
        return _ELECTION
    return state.value if state.isidentifier() else state.name.title().replace("_", "")


def _arrows(transitions: Iterable[tuple[tuple[StrEnum, StrEnum], StrEnum | None]]) -> list[str]:
    events = defaultdict(list)
    for (before, event), after in transitions:
        events[_node(before), _node(after)].append(event)
    return [f"{before} --> {after}: {', '.join(names)}" for (before, after), names in events.items()]


def _diagram(states: Iterable[StrEnum], lines: list[str]) -> str:
    aliases = [f'state "{state}" as {_node(state)}' for state in states if _node(state) != state]
    return "\n".join(["```mermaid", "stateDiagram-v2", *(f"    {line}" for line in aliases + lines), "```"])


def neighbor_diagram() -> str:
    return _diagram(NeighborState, _arrows(TRANSITIONS.items()))


def interface_diagram() -> str:
    outcomes = [f"{_ELECTION} --> {_node(state)}" for state in ELECTED]
    arrows = _arrows(INTERFACE_TRANSITIONS.items())
    return _diagram(InterfaceState, [f"state {_ELECTION} <<choice>>", *arrows, *outcomes])


if __name__ == "__main__":
    print(neighbor_diagram(), interface_diagram(), sep="\n\n")
