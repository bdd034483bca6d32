"""Makes the web page's outline of the Earth's land from Natural Earth's `ne_110m_land.shp`, which is public domain.

    python tools/land.py ne_110m_land.shp > spaceospf/web/page/land.json

The result has a list for each ring of a polygon. It holds the steps in longitude and latitude from each point to the
next, in tenths of a degree. The first step starts at 0, 0.
"""

import json
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_FILE_CODE, _HEADER_BYTES, _POLYGON = 9994, 100, 5


def rings(data: bytes) -> Iterator[list[int]]:
    """Read the polygons of an ESRI shapefile (ESRI Shapefile Technical Description, tables 1, 2 and 8)."""
    offset = _HEADER_BYTES
    while offset < len(data):
        (words,) = struct.unpack_from(">4xi", data, offset)
        part_count, point_count = struct.unpack_from("<ii", data, offset + 44)
        firsts = np.frombuffer(data, "<i4", part_count, offset + 52)
        points = np.frombuffer(data, "<f8", 2 * point_count, offset + 52 + 4 * part_count).reshape(-1, 2)
        for ring in np.split(np.round(points * 10).astype(int), firsts[1:]):
            steps = np.diff(ring, axis=0, prepend=[[0, 0]])
            yield steps[steps.any(axis=1)].ravel().tolist()
        offset += 8 + 2 * words


def main() -> None:
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_file():
        sys.exit(__doc__)
    data = Path(sys.argv[1]).read_bytes()
    if (data[:4], data[32:36]) != (_FILE_CODE.to_bytes(4), _POLYGON.to_bytes(4, "little")):
        sys.exit(f"{sys.argv[1]} is not a shapefile of polygons")
    print(json.dumps(list(rings(data)), separators=(",", ":")))


if __name__ == "__main__":
    main()
