"""An asyncio client that runs queries, publishes readings and installs filters through a daemon's control
socket.
"""

import contextlib
import inspect
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping
from typing import Any

from spaceospf.daemon.control.client.connection import AsyncConnection
from spaceospf.model.errors import InputError, Unavailable

Reading = Mapping[str, float | str]


class QueryClient(AsyncConnection):
    """Runs queries and publishes readings through a daemon. Use it with `async with`.

    Calls may run concurrently. Every call raises `InputError` for an invalid argument, and `Unavailable` if the
    connection to the daemon is lost.
    """

    async def ask(self, text: str) -> AsyncGenerator[dict[str, Any], None]:
        """Run a query, and yield each answer as it arrives.

        Leaving the loop cancels the query. Raises `Unavailable` if the query expires.
        """
        async with contextlib.aclosing(self._stream(command="subscribe", query=text)) as answers:
            async for answer in answers:
                if "error" in answer:
                    raise Unavailable(answer["error"])
                yield answer

    async def publish(self, reading: Reading, synthetic: bool = False) -> None:
        """Set this node's reading. It is sent to other nodes only when an interest matches it."""
        await self._checked_request(command="publish", reading=reading, synthetic=synthetic)

    async def filter(
        self,
        attributes: Iterable[str],
        callback: Callable[[dict[str, Any]], Reading | Awaitable[Reading | None] | None],
        synthetic: bool = False,
    ) -> None:
        """Call `callback` with each interest that names one of `attributes`, and publish the reading that it
        returns.

        This runs until it is canceled.
        """
        names = [attributes] if isinstance(attributes, str) else list(attributes)
        async with contextlib.aclosing(self._stream(command="filter", attributes=names)) as interests:
            async for interest in interests:
                result = callback(interest)
                reading = await result if inspect.isawaitable(result) else result
                if reading is not None:
                    await self.publish(reading, synthetic)

    async def _stream(self, **request: object) -> AsyncGenerator[dict[str, Any], None]:
        stream = next(self._ids)
        try:
            await self._checked_request(**request, stream=stream)
            while (item := await self._request(command="next", stream=stream)) is not None:
                yield item
        finally:
            self._post(command="end", stream=stream, id=0)

    async def _checked_request(self, **request: object) -> None:
        """Send a request, and raise `InputError` if one of its values cannot be encoded."""
        try:
            await self._request(**request)
        except (TypeError, OverflowError, UnicodeError) as error:
            raise InputError(f"{request['command']}: takes only text and numbers ({error})") from None
