"""The `decode` command."""

import json
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from spaceospf.cli.options import Json
from spaceospf.cli.output import count, note, print_json
from spaceospf.cli.progress import Progress, hidden

_ON_THE_FIRST_LINE = (
    "frame",
    "time",
    "source",
    "destination",
    "type",
    "name",
    "router_id",
    "area",
    "problems",
)
_HEXADECIMAL = ("checksum", "options", "flags", "prefix_options", "referenced_type")


def decode(
    capture: Annotated[
        Path, typer.Argument(metavar="CAPTURE", help="Packet capture in pcap or pcapng format.")
    ],
    as_json: Json = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Print every field of each packet.")
    ] = False,
    udp_port: Annotated[
        list[int] | None,
        typer.Option(
            min=1,
            max=65535,
            metavar="PORT",
            help="Decode all traffic on this UDP port as OSPF. May be given more than once.",
        ),
    ] = None,
) -> None:
    """Decode the OSPFv3 and Space OSPF packets of a capture.

    Each packet is printed on one line.
    """
    from spaceospf.conformance.decode import describe
    from spaceospf.conformance.decode_files import read_frames
    from spaceospf.conformance.decode_frames import OspfExtractor

    frames, finder, packets, bad = read_frames(capture), OspfExtractor(udp_port or ()), 0, 0
    if first := next(frames, None):
        with Progress("decoding", unit="frames", may_idle=True) as progress:
            for carried in finder.find(progress.counting(chain([first], frames))):
                record = describe(carried, first.time)
                packets, bad = packets + 1, bad + bool(record["problems"])
                with hidden(sys.stdout):
                    if as_json:
                        print_json(record)
                    else:
                        print("\n".join([_summary_line(record), *(_details(record) if verbose else ())]))
    for reason, number in finder.skipped_frames.items():
        note(f"passed over {count(number, 'frame')} {reason}")
    if bad:
        note(f"malformed: {bad:,} of {count(packets, 'packet')}")
    if not packets:
        note(f"{capture} holds no OSPFv3 packets")
        raise typer.Exit(1)


def _summary_line(record: Mapping[str, Any]) -> str:
    time = "-" if record["time"] is None else f"{record['time']:.6f}"
    parts = [f"{record['frame']:>5} {time:>11}", f"{record['source']} > {record['destination']}"]
    if record["type"] is not None:
        what = record["name"] or f"type {record['type']}"
        parts.append(f"{what} from {record['router_id']} in area {record['area']}")
    if record.get("neighbors"):
        parts.append("lists " + " ".join(record["neighbors"]))
    if lsas := Counter(lsa["name"] for lsa in record.get("lsas", ())):
        parts.append(", ".join(f"{number} {name}" for name, number in lsas.items()))
    if trailer := record.get("trailer"):
        parts.append(f"key {trailer['key_id']} sequence {trailer['sequence']}")
    if record["problems"]:
        parts.append("MALFORMED: " + "; ".join(record["problems"]))
    return "  ".join(parts)


def _details(record: Mapping[str, Any]) -> Iterator[str]:
    return _tree({key: value for key, value in record.items() if key not in _ON_THE_FIRST_LINE}, " " * 8)


def _tree(record: Mapping[str, Any], indent: str, title: str = "") -> Iterator[str]:
    """Yield one line with the simple fields of a record, and then the indented lines of each nested record."""
    words, inner = [], []
    for key, value in record.items():
        if isinstance(value, dict):
            inner.append((key, value))
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            inner += [(item.get("name", key), item) for item in value]
        elif key != "name":
            words.append(f"{key}={_format_value(key, value, 'advertising_router' in record)}")
    yield indent + " ".join([f"{title}:"] * bool(title) + words)
    for name, item in inner:
        yield from _tree(item, indent + "  ", name)


def _format_value(key: str, value: Any, is_lsa: bool) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value)) or "-"
    if isinstance(value, int) and (key in _HEXADECIMAL or (is_lsa and key in ("type", "sequence"))):
        return hex(value)
    return json.dumps(value) if key == "text" or not isinstance(value, str) else value
