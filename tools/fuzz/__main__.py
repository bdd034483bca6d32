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
from importlib.util import find_spec
from pathlib import Path

from tools.fuzz import load, modules

_FINDING = "finding: "


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.fuzz", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, every target")
    parser.add_argument("--seconds", type=int, default=30, metavar="N", help="for each target")
    parser.add_argument("--findings", type=Path, default=Path("build/fuzz"), help="where failing inputs go")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.seconds < 1:
        parser.error("--seconds: write 1 or more")
    if not find_spec("atheris"):
        parser.error("atheris is not installed; run `pip install atheris`")
    if options.child:
        _fuzz(options.names[0], *options.child, options.seconds, options.findings)
    known = modules()
    if unknown := set(options.names) - set(known):
        parser.error(f"no target is named {', '.join(sorted(unknown))}; choose from {', '.join(known)}")

    options.findings.mkdir(parents=True, exist_ok=True)
    print(f"{'target':16}{'runs':>10}{'edges':>8}{'cpu (s)':>9}{'findings':>10}", flush=True)
    found = [_report(name, known[name], options.seconds, options.findings) for name in options.names or known]
    return int(any(found))


def _report(name: str, module: str, seconds: int, folder: Path) -> int:
    before = os.times()
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "tools.fuzz", name, "--child", module, scratch]
        command += ["--seconds", str(seconds), "--findings", str(folder)]
        # libFuzzer ends the child with no clean-up, so its own temporary files go here too.
        environment = os.environ | {"TMPDIR": scratch}
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", env=environment)
    cpu_s = sum(os.times()[2:4]) - sum(before[2:4])
    runs, edges = (re.findall(r"(?m)^#(\d+)\s.* cov: (\d+)", done.stderr) or [(0, 0)])[-1]
    findings = re.findall(f"(?m)^{_FINDING}(.*)", done.stdout)
    if done.returncode:
        last = re.findall(r"(?m)^SUMMARY.*|Test unit written to .*", done.stderr)
        findings.append("; ".join(last) or done.stderr[-2000:])
    print(f"{name:16}{int(runs):>10,}{int(edges):>8,}{cpu_s:>9.0f}{len(findings):>10}", flush=True)
    for finding in findings:
        print(f"  {finding}", flush=True)
    return len(findings)


def _fuzz(name: str, module: str, scratch: str, seconds: int, folder: Path) -> None:
    """Never returns. It goes on after an exception, and keeps the first input for each place that raises."""
    import atheris

    with atheris.instrument_imports(include=["spaceospf"]):
        target, seeds = load(module, name)
        inputs = seeds()
    logging.disable()
    (corpus := Path(scratch, "corpus")).mkdir()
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

    flags = [f"-max_total_time={seconds}", "-timeout=20", f"-artifact_prefix={folder / name}-"]
    atheris.Setup([sys.argv[0], str(corpus), *flags], run)
    atheris.Fuzz()


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.exit(main(sys.argv[1:]))
