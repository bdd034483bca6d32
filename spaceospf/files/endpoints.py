"""The endpoints and the CFDP entity ID of a node.

Services 64 and 65 are those of ION's `bputa`. It copies each payload into a buffer of 65,535 bytes without checking
the length, so bundles that hold several PDUs go to an endpoint on which it does not listen.
"""

from typing import Literal

from spaceospf.dtn.wire.eid import Eid, number_of_node

Service = Literal["cfdp-source", "cfdp", "cfdp-packed"]

MAX_BUNDLE_BYTES = 16 << 20
"""The largest payload that a receiver accepts."""

_SERVICE_NUMBERS: dict[Service, int] = {"cfdp-source": 64, "cfdp": 65, "cfdp-packed": 1065}


def endpoint(node: str, service: Service) -> str:
    return str(Eid(node, service if number_of_node(node) is None else _SERVICE_NUMBERS[service]))


def entity_id(node: str) -> int:
    """Return the node number, as ION does. A node in the dtn scheme has none, and uses 0."""
    return number_of_node(node) or 0
