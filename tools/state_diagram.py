"""Print the neighbour state diagram of docs/protocol.md, from the table that the code runs on.

python tools/state_diagram.py
"""

from collections import defaultdict

from spaceospf.ospf.states import TRANSITIONS


def diagram() -> str:
    events = defaultdict(list)
    for (before, event), after in TRANSITIONS.items():
        events[before, after].append(event)
    arrows = (f"    {before} --> {after}: {', '.join(names)}" for (before, after), names in events.items())
    return "\n".join(["```mermaid", "stateDiagram-v2", *arrows, "```"])


if __name__ == "__main__":
    print(diagram())
