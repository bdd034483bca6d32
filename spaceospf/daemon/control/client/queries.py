"""An asyncio client that asks, publishes and filters through a daemon's control socket."""

import contextlib
import inspect
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping
from typing import Any

from spaceospf.daemon.control.client.connection import AsyncConnection
from spaceospf.model.errors import InputError, Unavailable

Reading = Mapping[str, float | str]


class QueryClient(AsyncConnection):
    """Use it with `async with`. Calls may overlap.

    Every call raises `InputError` for a bad argument, and `Unavailable` if the daemon has gone.
    """

    async def ask(self, text: str) -> AsyncGenerator[dict[str, Any], None]:
        """Each answer as it comes. Leaving the loop cancels the query. One that expires raises `Unavailable`."""
        async with contextlib.aclosing(self._stream(command="subscribe", query=text)) as answers:
            async for answer in answers:
                if "error" in answer:
                    raise Unavailable(answer["error"])
                yield answer

    async def publish(self, reading: Reading, synthetic: bool = False) -> None:
        """Make this the node's reading. It leaves the node only when an interest matches it."""
        await self._checked(command="publish", reading=reading, synthetic=synthetic)

    async def filter(
        self,
        attributes: Iterable[str],
        callback: Callable[[dict[str, Any]], Reading | Awaitable[Reading | None] | None],
        synthetic: bool = False,
    ) -> None:
        """Until cancelled, call back with each interest that names one of `attributes`, and publish the result."""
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
            await self._checked(**request, stream=stream)
            while (item := await self._ask(command="next", stream=stream)) is not None:
                yield item
        finally:
            self._post(command="end", stream=stream, id=0)

    async def _checked(self, **request: object) -> None:
        try:
            await self._ask(**request)
        except (TypeError, OverflowError, UnicodeError) as error:
            raise InputError(f"{request['command']}: takes only text and numbers ({error})") from None
