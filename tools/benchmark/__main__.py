"""Print a table of medians, with the least and the greatest sample in brackets. Exits with 1 if a target is missed."""

import argparse
import os
import pkgutil
import platform
import sys
from importlib import import_module
from pathlib import Path

from tools.benchmark.figures import HEADING, Missing

NAMES = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if module.name != "figures" and not module.ispkg and not module.name.startswith("_")
]


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="do less work, to see that it runs")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")

    system = f"{platform.system()} {platform.release()}, Python {platform.python_version()}"
    print(f"{os.cpu_count()} cores, {system}, load {os.getloadavg()[0]:.1f}\n\n{HEADING}", flush=True)
    all_met = True
    for name in options.names or NAMES:
        try:
            for figure in import_module(f"tools.benchmark.{name}").run(options.quick):
                print(figure.row(), flush=True)
                all_met &= figure.is_met
        except Missing as missing:
            print(f"{name} is skipped: {missing}", file=sys.stderr)
    return 0 if all_met or options.quick else 1


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.exit(main(sys.argv[1:]))
