"""Clients of the control socket.

The blocking client sends one request at a time. It imports very little, so that `spaceospf show` starts quickly.
The asyncio clients give each request an ID, so that many can be in progress on one connection. Applications
import them from `spaceospf.bundles` and `spaceospf.queries`.

sync.py           the blocking client
connection.py     the connection on which both asyncio clients are built
bundles.py        `BundleClient`, which sends, receives, lists and cancels bundles
bundle_values.py  what `BundleClient` returns and raises
streams.py        reads and writes an application's files and streams in pieces
queries.py        `QueryClient`, which runs queries and publishes readings
"""
