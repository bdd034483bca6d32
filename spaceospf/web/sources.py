"""Where a live page gets its network. Each call blocks, so the server makes it in a thread."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from spaceospf.daemon.control.client.sync import ask
from spaceospf.lab.client import ask_lab, connect


@dataclass(frozen=True, slots=True)
class DaemonSource:
    """It speaks for one router, whichever is named."""

    path: str

    def scene(self) -> Any:
        return ask(self.path, {"command": "show", "what": "scene"}) | {"is_one_router": True}

    def pulse(self, router: str) -> Any:
        return ask(self.path, {"command": "show", "what": "pulse"})

    @contextlib.contextmanager
    def control_socket(self, router: str) -> Iterator[str]:
        yield self.path


@dataclass(frozen=True, slots=True)
class LabSource:
    name: str

    def scene(self) -> Any:
        return ask_lab(self.name, command="scene")

    def pulse(self, router: str) -> Any:
        return ask_lab(self.name, command="pulse", router=router)

    @contextlib.contextmanager
    def control_socket(self, router: str) -> Iterator[str]:
        """The socket's file is among the lab's private mounts, so the lab hands over a descriptor of it."""
        with connect(self.name) as lab:
            lab.ask({"command": "socket", "router": router})
        try:
            yield f"/proc/self/fd/{lab.descriptors[0]}"
        finally:
            os.close(lab.descriptors[0])


Source = DaemonSource | LabSource
