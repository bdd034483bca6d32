"""The HTTP server of the live page. It accepts requests only from the page's own origin."""

import asyncio
import contextlib
import os
import signal
from collections.abc import AsyncGenerator, Callable
from ipaddress import IPv4Address, IPv6Address

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from spaceospf.model.errors import InputError, Unavailable
from spaceospf.queries import QueryClient
from spaceospf.web.document import render
from spaceospf.web.sources import Source

_MAX_REQUEST_BYTES = 1 << 14
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _QueryRequest(msgspec.Struct):
    router: str
    text: str


def _authority(address: str) -> str:
    return f"[{address}]" if ":" in address else address


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Refuse requests for another host name or from another origin, and turn our errors into HTTP statuses.

    The Host header must be localhost or our own IP address, because the owner of any other name could point it
    at us (DNS rebinding). Any port is accepted, because a tunnel may change it.
    """
    host, own = request.headers.get("Host", "").lower(), request.get_extra_info("sockname", ("",))[0]
    name, _, port = host.rpartition(":")
    if (name if port.isdigit() else host) not in ("localhost", "127.0.0.1", "[::1]", _authority(own)):
        raise web.HTTPForbidden(text="this host name is not served; use the address that was printed")
    is_foreign = request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    if is_foreign or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
        raise web.HTTPForbidden(text="requests from other origins are refused")
    try:
        return await handler(request)
    except InputError as error:
        raise web.HTTPBadRequest(text=str(error)) from None
    except Unavailable as error:
        raise web.HTTPServiceUnavailable(text=str(error)) from None


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


class _Handlers:
    def __init__(self, source: Source) -> None:
        self._source, self._page = source, render(None)

    async def page(self, _: web.Request) -> web.Response:
        return web.Response(text=self._page, content_type="text/html")

    async def scene(self, _: web.Request) -> web.Response:
        return web.json_response(await asyncio.to_thread(self._source.scene))

    async def pulse(self, request: web.Request) -> web.Response:
        router, destination = request.query.get("router", ""), request.query.get("to", "")
        return web.json_response(await asyncio.to_thread(self._source.pulse, router, destination))

    async def query(self, request: web.Request) -> web.StreamResponse:
        """Stream one line of JSON for each answer or error. The query is canceled when the HTTP request ends."""
        try:
            query = msgspec.json.decode(await request.read(), type=_QueryRequest)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise InputError(f'a query is JSON with "router" and "text": {error}') from None
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
        await response.prepare(request)
        with contextlib.suppress(ConnectionError):
            async with contextlib.aclosing(self._lines(query)) as lines:
                async for line in lines:
                    await response.write(msgspec.json.encode(line) + b"\n")
        return response

    async def _lines(self, query: _QueryRequest) -> AsyncGenerator[dict[str, object], None]:
        try:
            with contextlib.ExitStack() as stack:
                path = await asyncio.to_thread(stack.enter_context, self._source.control_socket(query.router))
                async with QueryClient(path) as client:
                    async for answer in client.ask(query.text):
                        yield {"answer": answer}
        except (InputError, Unavailable) as error:
            yield {"error": str(error)}


async def serve(
    source: Source, address: IPv4Address | IPv6Address, port: int, on_ready: Callable[[str], None]
) -> None:
    """Serve until SIGTERM or Ctrl-C. `on_ready` is called with the page's URL once the server is listening."""
    handlers = _Handlers(source)
    app = web.Application(middlewares=[_guard], client_max_size=_MAX_REQUEST_BYTES)
    app.on_response_prepare.append(_add_headers)
    app.add_routes(
        [web.get("/", handlers.page), web.get("/scene", handlers.scene), web.get("/pulse", handlers.pulse)]
    )
    app.router.add_post("/query", handlers.query)
    runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.5)
    await runner.setup()
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        try:
            await web.TCPSite(runner, str(address), port).start()
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else "this machine does not have that address"
            raise Unavailable(
                f"cannot listen on {address} port {port}: {reason}; choose another --listen or --port"
            ) from None
        stopped = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        shown = "localhost" if address.is_unspecified else _authority(str(address))
        on_ready(f"http://{shown}:{runner.addresses[0][1]}/")
        await stopped.wait()
