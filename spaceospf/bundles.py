"""Send and receive bundles from Python, through a running daemon. docs/reference/bundles.md has an example."""

from spaceospf.daemon.control.client.bundle_values import (
    Damaged,
    Fate,
    Received,
    Refused,
    Sent,
    Stored,
    Taken,
)
from spaceospf.daemon.control.client.bundles import BundleClient

__all__ = ["BundleClient", "Damaged", "Fate", "Received", "Refused", "Sent", "Stored", "Taken"]
