"""A pause for the garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_MANY = 100_000


@contextmanager
def gc_paused() -> Iterator[None]:
    """Links and contacts form no cycles, and looking for some as they pile up takes longer than making them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if gc.get_count()[0] > _MANY and not gc.get_freeze_count():
                # This makes them all old at a stroke, and so saves a look at each in every generation.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
