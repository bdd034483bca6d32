"""Send and receive bundles from Python, through a running daemon. docs/bundles.md has an example."""

from spaceospf.daemon.control.client.bundles import BundleClient, Fate, Received, Refused, Sent

__all__ = ["BundleClient", "Fate", "Received", "Refused", "Sent"]
