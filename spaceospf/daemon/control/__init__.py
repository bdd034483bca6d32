"""The control socket: a Unix socket through which commands and applications use a running daemon.

A client sends msgpack requests. The server decodes each one and passes it to `Daemon.handle`, which dispatches on
its `command` field. The result, or the text of an error, is sent back as the response.

server.py        accepts connections, and answers their requests
decoder.py       decodes requests, and passes on a large inline payload in pieces
commands.py      the names of the requests for bundles and for queries
show.py          the `show` requests for paths and for the web page
bundle_api.py    the requests for bundles: those that send, list and delete them, and the dispatch of the others
uploads.py       the requests that upload a payload in pieces
deliveries.py    the requests that take bundles, read them in pieces, and confirm or release them
query_api.py     the requests for queries, and the diffusion socket
write_buffer.py  combines small messages into one write, and splits large ones, at both ends of the socket
client/          the blocking client and the asyncio clients
"""
