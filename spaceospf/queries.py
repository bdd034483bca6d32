"""Query data by location and condition from Python, through a running daemon.

docs/reference/queries.md has an example.
"""

from spaceospf.daemon.control.client.queries import QueryClient

__all__ = ["QueryClient"]
