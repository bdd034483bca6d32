"""The file from which an antenna controller reads a ground station's plan."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path


def write_plan(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Replace the file in one step, so that a reader never sees a part of a plan. Raises `OSError`."""
    draft = path.with_name(f".{path.name}.new")
    draft.write_text(json.dumps(rows, indent=1) + "\n")
    draft.replace(path)
