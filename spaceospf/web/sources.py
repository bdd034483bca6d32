"""The data sources of the live page. Their calls block, so the server makes them in a thread."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from spaceospf.daemon.control.client.sync import ask
from spaceospf.lab.client import ask_lab, connect


@dataclass(frozen=True, slots=True)
class DaemonSource:
    """One daemon. It always answers for its own router, and ignores the names of routers."""

    path: str

    def scene(self) -> Any:
        return ask(self.path, {"command": "show", "what": "scene"}) | {"is_one_router": True}

    def pulse(self, router: str, destination: str = "") -> Any:
        return ask(self.path, {"command": "show", "what": "pulse"})

    @contextlib.contextmanager
    def control_socket(self, router: str) -> Iterator[str]:
        yield self.path


@dataclass(frozen=True, slots=True)
class LabSource:
    name: str

    def scene(self) -> Any:
        return ask_lab(self.name, command="scene")

    def pulse(self, router: str, destination: str = "") -> Any:
        return ask_lab(self.name, command="pulse", router=router, to=destination)

    @contextlib.contextmanager
    def control_socket(self, router: str) -> Iterator[str]:
        """Yield a path to a router's control socket.

        The socket's file is on the lab's private tmpfs, so the lab sends a file descriptor for it.
        """
        with connect(self.name) as lab:
            lab.ask({"command": "socket", "router": router})
        try:
            yield f"/proc/self/fd/{lab.descriptors[0]}"
        finally:
            os.close(lab.descriptors[0])


Source = DaemonSource | LabSource
