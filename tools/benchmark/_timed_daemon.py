"""The real daemon with one extra command, `lag`, which returns the worst timer delay since the previous `lag`."""

import asyncio
import sys
from pathlib import Path
from typing import Any

from spaceospf.daemon import service
from spaceospf.daemon.control.server import ClientConnection

_TICK_S = 0.01


class ProbedDaemon(service.ServiceDaemon):
    _worst_s = 0.0

    def started(self) -> None:
        super().started()
        self._tick(asyncio.get_running_loop().time())

    async def handle(self, request: dict[str, Any], client: ClientConnection) -> object:
        if request.get("command") != "lag":
            return await super().handle(request, client)
        worst_s, self._worst_s = self._worst_s, 0.0
        return worst_s

    def _tick(self, due: float) -> None:
        loop = asyncio.get_running_loop()
        self._worst_s = max(self._worst_s, loop.time() - due)
        loop.call_later(_TICK_S, self._tick, loop.time() + _TICK_S)


if __name__ == "__main__":
    service.ServiceDaemon = ProbedDaemon  # type: ignore[misc]
    service.run_service(Path(sys.argv[1]))
