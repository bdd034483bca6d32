"""Asks many daemons for a `show` view again and again, without letting a busy one hold up the supervisor."""

import contextlib
import selectors
import socket
import time
from collections.abc import Collection
from typing import Any

from spaceospf.daemon.control.client.sync import SyncClient

Question = tuple[str, str]
"""The path of a control socket, and the name of a view."""

_WAIT_S = 0.25


class DaemonPoll:
    """A daemon that has not answered is not asked again. Its last answer stands until the new one arrives."""

    def __init__(self) -> None:
        self._selector = selectors.PollSelector()
        self._answers: dict[Question, Any] = {}

    def ask(self, questions: Collection[Question]) -> dict[Question, Any]:
        """Return the latest answers. There is none from a daemon that is not running."""
        waiting, deadline = self._selector.get_map(), time.monotonic() + _WAIT_S
        for question in set(questions) - {key.data for key in waiting.values()}:
            self._send(question)
        while waiting and (ready := self._selector.select(deadline - time.monotonic())):
            for key, _ in ready:
                self._selector.unregister(sock := key.fileobj)
                assert isinstance(sock, socket.socket)
                self._answers.pop(key.data, None)
                with sock, contextlib.suppress(OSError, EOFError, KeyError):
                    self._answers[key.data] = SyncClient(sock).receive()["result"]
        return {question: self._answers[question] for question in questions if question in self._answers}

    def _send(self, question: Question) -> None:
        sock = socket.socket(socket.AF_UNIX)
        sock.settimeout(_WAIT_S)
        try:
            sock.connect(question[0])
            SyncClient(sock).send({"command": "show", "what": question[1]})
        except OSError:
            sock.close()
            self._answers.pop(question, None)
        else:
            self._selector.register(sock, selectors.EVENT_READ, question)
