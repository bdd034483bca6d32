"""What the shell offers for an argument that is not a fixed choice. It runs on each Tab, so it imports little."""

import glob
import os

from spaceospf.scenario.built_in import BUILT_IN


def complete_source(incomplete: str) -> list[str]:
    """Offer the built-in scenarios that match, and the files beside them.

    If no scenario matches, nothing is offered, and the shell completes file names in its own way.
    """
    names = [name for name in BUILT_IN if name.startswith(incomplete)]
    paths = sorted(glob.glob(glob.escape(incomplete) + "*")) if names else []
    return names + [path + os.sep * os.path.isdir(path) for path in paths if path not in names]
