"""The control socket: a Unix socket through which commands and applications use a running daemon.

A client sends msgpack requests. The server decodes each one and passes it to `Daemon.handle`, which dispatches on
its `command` field. The result, or the text of an error, is sent back as the response.

server.py        accepts connections, decodes requests and sends responses
show.py          the `show` requests for paths and for the web page
bundle_api.py    the requests that send and receive bundles
query_api.py     the requests for queries, and the diffusion socket
write_buffer.py  combines small messages into one write, at both ends of the socket
client/          the blocking client and the asyncio clients
"""
