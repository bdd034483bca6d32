"""How much to send to a neighbor ahead of its acknowledgments, and how large a fragment may be.

TCPCL cannot continue a transfer in a new session. What survives a broken session is therefore each whole bundle that
the peer has stored, and a large bundle goes on from where it stopped only if it is sent as fragments (RFC 9171 5.8).
While sessions break after carrying little, the window and the fragments shrink until several windows fit in a session.

A neighbor whose store is small refuses most of a large window, so refusals also lower the limit.
"""

_MIN_BYTES, _MAX_BYTES = 32 << 10, 16 << 20
_FRAGMENT_BYTES, _MAX_WHOLE_BYTES = 1 << 20, 4 << 20
_FRAGMENTS_PER_WINDOW = 4
_WINDOWS_TO_KEEP, _WINDOWS_TO_GROW = 2, 8


class SendWindow:
    """`size` is what the link allows, and `_room` is what the neighbor's store is believed to allow, in bytes."""

    def __init__(self) -> None:
        self.size = self._room = _MAX_BYTES
        self._stream = self._grown_at_bytes = self._room_set_at_bytes = self._refused_bytes = 0

    @property
    def limit(self) -> int:
        """The limit on the bundles that are sent and not yet acknowledged."""
        return min(self.size, self._room)

    def fragment_size(self, size: int, overhead: int, is_proactive: bool) -> int:
        """Return the size to cut a bundle to. Unless `is_proactive`, it stays whole until a session has broken."""
        if self.size < _MAX_BYTES:
            return overhead + max(overhead, min(self.size // _FRAGMENTS_PER_WINDOW, _FRAGMENT_BYTES))
        return overhead + max(overhead, _FRAGMENT_BYTES) if is_proactive and size > _MAX_WHOLE_BYTES else size

    def observe(self, stream: int, completed_bytes: int, refused_bytes: int) -> None:
        """Double the window each time that one session has carried several, and halve it if much of one is refused."""
        if stream != self._stream:
            self._stream = stream
            self._grown_at_bytes = self._room_set_at_bytes = self._refused_bytes = 0
        is_full = refused_bytes - self._refused_bytes > self._room // _FRAGMENTS_PER_WINDOW
        if is_full or completed_bytes - self._room_set_at_bytes >= _WINDOWS_TO_GROW * self._room:
            self._room = max(self._room // 2, _FRAGMENT_BYTES) if is_full else min(2 * self._room, _MAX_BYTES)
            self._room_set_at_bytes, self._refused_bytes = completed_bytes, refused_bytes
        if completed_bytes - self._grown_at_bytes >= _WINDOWS_TO_GROW * self.size:
            self.size, self._grown_at_bytes = min(2 * self.size, _MAX_BYTES), completed_bytes

    def session_broke(self, completed_bytes: int, wasted_bytes: int) -> bool:
        """Adapt to a session that has ended unexpectedly. Return whether the next one is likely to make progress."""
        before = self.size
        if wasted_bytes > _MIN_BYTES and completed_bytes < _WINDOWS_TO_KEEP * self.size:
            self.size = max(min(self.size, completed_bytes + wasted_bytes) // 2, _MIN_BYTES)
        return self.size < before or completed_bytes >= _MIN_BYTES
