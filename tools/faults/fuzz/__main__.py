"""Fuzz each target, and print its runs, coverage and findings. Exits with 1 if there are any."""

import argparse
import hashlib
import logging
import os
import re
import subprocess
import sys
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from random import Random

from tools.faults.fuzz import load, modules

_FINDING = "finding: "


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.faults.fuzz", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, every target")
    parser.add_argument("--seconds", type=int, default=30, metavar="N", help="for each target")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="targets at once")
    parser.add_argument(
        "--findings", type=Path, default=Path("build/fuzz"), help="where failing inputs go, and the corpora"
    )
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if min(options.seconds, options.jobs) < 1:
        parser.error("--seconds, --jobs: write 1 or more")
    if not find_spec("atheris"):
        parser.error("atheris is not installed; run `pip install atheris`")
    if options.child:
        _fuzz(options.names[0], options.child, options.seconds, options.findings)
    known = modules()
    if unknown := set(options.names) - set(known):
        parser.error(f"no target is named {', '.join(sorted(unknown))}; choose from {', '.join(known)}")

    options.findings.mkdir(parents=True, exist_ok=True)
    print(f"{'target':16}{'runs':>10}{'edges':>8}{'cpu (s)':>9}{'findings':>10}", flush=True)
    with ThreadPoolExecutor(options.jobs) as pool:
        names = options.names or known
        found = list(pool.map(lambda n: _report(n, known[n], options.seconds, options.findings), names))
    return int(any(found))


def _report(name: str, module: str, seconds: int, folder: Path) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "tools.faults.fuzz", name, "--child", module]
        command += ["--seconds", str(seconds), "--findings", str(folder)]
        # libFuzzer ends the child with no clean-up, so its own temporary files go here too.
        environment = os.environ | {"TMPDIR": scratch}
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace", env=environment
        ) as child:
            output = child.stdout.read()
            _, status, usage = os.wait4(child.pid, 0)
    cpu_s = usage.ru_utime + usage.ru_stime
    runs, edges = (re.findall(r"(?m)^#(\d+)\s.* cov: (\d+)", output) or [(0, 0)])[-1]
    findings = re.findall(f"(?m)^{_FINDING}(.*)", output)
    if status:
        last = re.findall(r"(?m)^SUMMARY.*|Test unit written to .*", output)
        findings.append("; ".join(last) or output[-2000:])
    row = f"{name:16}{int(runs):>10,}{int(edges):>8,}{cpu_s:>9.0f}{len(findings):>10}"
    print("\n  ".join([row, *findings]), flush=True)
    return len(findings)


def _fuzz(name: str, module: str, seconds: int, folder: Path) -> None:
    """Fuzz one target until stopped, and save the first input for each place that raises an exception.

    The corpus is saved too, so that a later run continues from this one.
    """
    import atheris

    with atheris.instrument_imports(include=["spaceospf"]):
        from tools.faults.fuzz._values import change_a_value

        target, seeds = load(module, name)
        inputs = seeds()
    logging.disable()
    (corpus := folder / "corpus" / name).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(inputs):
        (corpus / str(number)).write_bytes(seed)
    places: set[str] = set()

    def run(data: bytes) -> None:
        try:
            target(data)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            frame = next(
                (f for f in reversed(frames) if f"{os.sep}spaceospf{os.sep}" in f.filename), frames[-1]
            )
            if (
                place := f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
            ) not in places:
                places.add(place)
                (file := folder / f"{name}-{hashlib.sha256(data).hexdigest()[:12]}").write_bytes(data)
                print(f"{_FINDING}{place}: {str(error)[:120]!a}, from {file}", flush=True)

    def mutate(data: bytes, most_bytes: int, seed: int) -> bytes:
        if seed % 2:
            return change_a_value(data, Random(seed))[:most_bytes]
        return atheris.Mutate(data, most_bytes)

    flags = [f"-max_total_time={seconds}", "-timeout=20", f"-artifact_prefix={folder / name}-"]
    atheris.Setup([sys.argv[0], str(corpus), *flags], run, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.exit(main(sys.argv[1:]))
