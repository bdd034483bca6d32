"""The names and files of the built-in scenarios. Shell completion reads them without loading numpy."""

from pathlib import Path

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "builtin").glob("*.toml"))}
