"""A pause of the garbage collector while many objects are created."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_PROMOTION_THRESHOLD = 100_000


@contextmanager
def gc_paused() -> Iterator[None]:
    """Disable the garbage collector for the duration of the block.

    Links and contacts form no reference cycles. While many of them are created, the search for cycles would
    take longer than creating them.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if gc.get_count()[0] > _PROMOTION_THRESHOLD and not gc.get_freeze_count():
                # This moves all new objects to the oldest generation at once, so that they are not scanned in
                # each of the younger generations.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
