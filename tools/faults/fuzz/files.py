"""Fuzz targets for the file readers. A reader must either read its input or reject it with an `InputError`."""

import atexit
import json
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from spaceospf.formats.crosslinks import read_crosslinks
from spaceospf.formats.elements import read_elements
from spaceospf.formats.ephemerides import read_ephemeris
from spaceospf.formats.plans import parse_plan
from spaceospf.formats.sites import read_sites
from spaceospf.formats.text import read_text
from spaceospf.model.errors import InputError
from spaceospf.node.config import load_config
from spaceospf.scenario.load import BUILT_IN, load_scenario
from tools.faults.fuzz import Target

_TLE_LINE_1 = "1 90001U 26001A   26117.50000000  .00000000  00000+0 -12345-4 0  999"
_TLE_LINE_2 = "2 90001  86.4000 110.0000 0002000  90.0000 270.0000 14.3400000000001"
_OMM = {
    "OBJECT_NAME": "Sondé",
    "NORAD_CAT_ID": 90001,
    "EPOCH": "2026-04-27T12:00:00",
    "MEAN_MOTION": 14.34,
    "ECCENTRICITY": 0.0002,
    "INCLINATION": 86.4,
    "RA_OF_ASC_NODE": 110,
    "ARG_OF_PERICENTER": 90,
    "MEAN_ANOMALY": 270,
    "BSTAR": -1.2345e-5,
}
_DATE = re.compile(r"2026-04-2\dT")
_DAYS = ("28 Apr 2026 ", "4/28/2026 ")
_HDTN = {"source": 1, "dest": 2, "startTime": 0, "endTime": 60, "rateBitsPerSec": 8000, "owlt": 1}
_NATIVE = {"from": "Sondé", "to": "b", "start": 0, "end": 60, "delay": 0.5, "rate": 1e6}
_FEATURE = {
    "type": "Feature",
    "properties": {"name": "Chía", "mask": 5},
    "geometry": {"type": "MultiPoint", "coordinates": [[-74.07, 4.711, 2640.5], [-78.47, -0.18]]},
}
_HORIZONS_HEADER = """Target body name: Sondé (spacecraft) (-999)
Center body name: Earth-Moon Barycenter (3)
Center-site name: BODY CENTER
Output units    : KM-S
Reference frame : Ecliptic of J2000.0
"""

SAMPLES = {
    "elements.tle": f"0 Sondé\n{_TLE_LINE_1}\n{_TLE_LINE_2}\n",
    "elements.json": json.dumps([_OMM], indent=1, ensure_ascii=False),
    "elements.csv": f"{','.join(_OMM)}\n{','.join(map(str, _OMM.values()))}\n",
    "elements.kvn": "CCSDS_OMM_VERS = 2.0\n" + "".join(f"{key} = {value}\n" for key, value in _OMM.items()),
    "elements.xml": "<omm><segment>\n"
    + "".join(f"<{key}>{value}</{key}>\n" for key, value in _OMM.items())
    + "</segment></omm>\n",
    "oem.kvn": """CCSDS_OEM_VERS = 2.0
META_START
CENTER_NAME = EARTH
REF_FRAME = EME2000
TIME_SYSTEM = TAI
META_STOP
2026-04-28T00:00:00 10000 0 0 1.5 0 0
2026-118T00:01:40 10150 0 0 1.5 0 0
META_START
CENTER_NAME = MOON
REF_FRAME = ICRF
TIME_SYSTEM = UTC
META_STOP
2026-04-28T01:00:00 10000 0 0 1 0 0
2026-04-28T01:01:40 10100 0 0 1 0 0
""",
    "oem.itrf": """CCSDS_OEM_VERS = 2.0
META_START
CENTER_NAME = EARTH
REF_FRAME = ITRF2014
TIME_SYSTEM = UTC
USEABLE_START_TIME = 2026-04-28T00:00:10
INTERPOLATION = LAGRANGE
INTERPOLATION_DEGREE = 2
META_STOP
2026-04-28T00:00:00 42164 0 0 0 0 0.5
2026-04-28T00:01:00 42164 0 30 0 0 0.5
2026-04-28T00:02:00 42164 0 60 0 0 0.5
""",
    "oem.horizons": f"""{_HORIZONS_HEADER}JDTDB
   X     Y     Z
   VX    VY    VZ
$$SOE
2461158.500000000 = A.D. 2026-Apr-28 00:00:00.0000 TDB
 X = 1.0E+05 Y =-2.0E+04 Z = 0.0E+00
 VX= 1.0E+00 VY= 0.0E+00 VZ= 0.0E+00
2461158.506250000 = A.D. 2026-Apr-28 00:09:00.0000 TDB
 X = 1.0054E+05 Y =-2.0E+04 Z = 0.0E+00
 VX= 1.0E+00 VY= 0.0E+00 VZ= 0.0E+00
$$EOE
""",
    "oem.horizons-csv": f"""{_HORIZONS_HEADER}JDUT , Calendar Date (UT ), X, Y, Z,
$$SOE
2461158.500000000, A.D. 2026-Apr-28 00:00:00.0000, 1.0E+05, -2.0E+04, 0.0E+00,
2461158.506250000, A.D. 2026-Apr-28 00:09:00.0000, 1.0054E+05, -2.0E+04, 0.0E+00,
$$EOE
""",
    "plan.ionrc": "@ 2026/04/28-00:00:00\na contact +0 +60 1 2 1000 0.5\na range +0 2026/04/28-00:01:00 1 2 1\n",
    "plan.hdtn": json.dumps({"contacts": [_HDTN]}, indent=1),
    "plan.json": json.dumps({"start": "2026-04-28T00:00:00Z", "contacts": [_NATIVE]}, ensure_ascii=False),
    "plan.csv": "from,to,start,end,delay,rate\nSondé,b,0,60,0.5,1000000\nb,Sondé,10,70.5,0.5,9600\n",
    "plan.dated": "from,to,start,end,delay,rate\na,b,2026-04-28T00:00:00,2026-04-28T00:01:00,0.5,8\n",
    "sites.csv": "name,lat_deg,lon_deg,altitude_m,body\n"
    "Chía,4.711,-74.07,2640.5,earth\ngale,5°24'S,137.8 E,0,mars\n",
    "sites.txt": "0,Sondé,4.711,-74.07,2640.5\n1,quito,-0.18,-78.47,2850\n",
    "sites.geojson": json.dumps(
        {"type": "FeatureCollection", "features": [_FEATURE]}, indent=1, ensure_ascii=False
    ),
    "scenario.toml": f"""start = 2026-04-28T00:00:00Z
duration = "10min"
plan = "plan.ionrc"
sites = "sites.csv"
constellation = [{{ name = "c", elements = "elements.tle" }}]
satellite = [{{ name = "s", tle = ["{_TLE_LINE_1}", "{_TLE_LINE_2}"] }}, {{ name = "o", oem = "oem.kvn" }}]
site = [{{ name = "Bogotá", lat_deg = 4.7, lon_deg = -74.1 }}]
link = [{{ between = ["c", "s"] }}]
area = [{{ id = "1:3", members = ["c", "s"], mesh = true, aggregate = true }}]
flow = [{{ from = "s", to = "Bogotá", kind = "bundle", size = "1kB" }}]
fault = [{{ at = 5, until = "1min", router = "s" }}]
manoeuvre = [{{ at = 9, router = "s", delta_v_m_s = [0, 1, 0] }}]
""",
    "router.toml": """router_id = "0.0.0.1"
name = "Sondé"
address = "fd00::1"
control_socket = "control"
trajectory = { file = "elements.json" }

[[interface]]
name = "space0"
kind = "space"
area = "1:3"
key = [{ id = 1, secret_file = "secret" }]
neighbor = [{ router_id = "0.0.0.2", trajectory = { oem = "oem.kvn" } }]
""",
    "crosslinks.isls": "0 1\nSondé 2\n",
    "crosslinks.csv": "from,to\nSondé,relay 1\n1,2\n",
    "secret": "not a real one\n",
}
"""A valid file of each kind. The scenario and the router configuration refer to some of the other files."""


def _read_plan(path: Path) -> object:
    return parse_plan(path, read_text(path))


def _read_states(path: Path) -> object:
    return read_ephemeris(path).trajectory()


READERS: dict[str, Callable[[Path], object]] = {
    "elements": read_elements,
    "oem": _read_states,
    "crosslinks": lambda path: read_crosslinks(path, ["Sondé", "relay 1", "relay 2"]),
    "plan": _read_plan,
    "sites": read_sites,
    "scenario": load_scenario,
    "router": load_config,
}
"""The reader for each kind of file, by the stem of the sample names."""


@cache
def _folder() -> TemporaryDirectory[str]:
    folder = TemporaryDirectory()
    atexit.register(folder.cleanup)
    for name, text in SAMPLES.items():
        Path(folder.name, name).write_text(text, encoding="utf-8")
    return folder


def write_input(data: bytes, names_files: bool) -> Path:
    """Write `data` to a file in the folder of the samples, and return its path.

    If the data can refer to other files (`names_files`), slashes and backslashes are replaced, so that it
    cannot refer to a file outside that folder.
    """
    path = Path(_folder().name, "input")
    path.write_bytes(data.replace(b"/", b"-").replace(b"\\", b"-") if names_files else data)
    return path


def _target(kind: str) -> Target:
    def read(data: bytes) -> None:
        with suppress(InputError):
            READERS[kind](write_input(data, names_files=kind in ("scenario", "router")))

    def seeds() -> list[bytes]:
        texts = [text for name, text in SAMPLES.items() if name.startswith(f"{kind}.")]
        if kind == "scenario":
            texts += [BUILT_IN[name].read_text() for name in ("ring", "colonies", "mars")]
        if kind == "router":
            texts += [path.read_text() for path in sorted(Path(__file__).parents[3].glob("conf/*.toml"))]
        texts += [
            *(f"// title\n{text}".replace("\n}", ",\n}") for text in texts if text.startswith(("{", "["))),
            *(text.replace(",", ";").replace(".", ",") for text in texts if kind in ("plan", "sites")),
            *(
                _DATE.sub(day, text)
                for text in texts
                if _DATE.search(text) and "{ " not in text
                for day in _DAYS
            ),
        ]
        return [*(text.encode() for text in texts), texts[0].encode("utf-16"), texts[0].encode("cp1252")]

    return read, seeds


TARGETS: dict[str, Target] = {kind: _target(kind) for kind in READERS}
