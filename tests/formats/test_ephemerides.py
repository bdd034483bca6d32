"""OEM files and Horizons tables of one satellite, written by skyfield in many frames, must give its positions."""

import json

import numpy as np
import pytest
from skyfield import framelib
from skyfield.api import EarthSatellite, wgs84
from skyfield.sgp4lib import TEME

from spaceospf import InputError
from spaceospf.formats.ephemerides import read_ephemeris
from spaceospf.model.time import Instant, format_instant
from spaceospf.node.config import load_trajectory
from spaceospf.orbit.earth import timescale
from spaceospf.orbit.ephemeris import _de421
from spaceospf.orbit.rays import barycentric
from spaceospf.orbit.trajectory import Site
from tests.support import messages, run, scenario, shared, write

START = Instant.parse("2026-04-10")
TLE = (
    "1 90001U 26001A   26100.00000000  .00000000  00000-0  10000-3 0  999",
    "2 90001  51.6000  40.0000 0010000  30.0000  10.0000 15.40000000    1",
)
SATELLITE = EarthSatellite(*TLE, ts=timescale())
STEPS, CHECKS = np.arange(0, 7201, 120.0), np.linspace(0, 7200, 211)
AU_KM = 149_597_870.7


def at(seconds):
    return timescale().utc(2026, 4, 10, 0, 0, seconds)


def states(seconds, frame=framelib.ICRS, center=None):
    """`center` is a NAIF ID or a site."""
    position, velocity = SATELLITE.at(at(seconds)).frame_xyz_and_velocity(frame)
    rows = np.vstack([position.km, velocity.km_per_s]).T
    if center is None:
        return rows
    kernel = _de421()
    path = (
        kernel[399] - kernel[center]
        if isinstance(center, int) and center
        else -center
        if center
        else kernel[399]
    )
    position, velocity = path.at(at(seconds)).frame_xyz_and_velocity(frame)
    kernel.close()
    return rows + np.vstack([position.km, velocity.km_per_s]).T


def oem(seconds, rows=None, **meta):
    meta = {"CENTER_NAME": "EARTH", "REF_FRAME": "GCRF", "TIME_SYSTEM": "UTC"} | meta
    rows = states(seconds) if rows is None else rows
    lines = [
        f"{format_instant(START + t)} {' '.join(map(str, row))}" for t, row in zip(seconds, rows, strict=True)
    ]
    return "\n".join(["META_START", *(f"{k} = {v}" for k, v in meta.items()), "META_STOP", *lines, ""])


def load(folder, text):
    return read_ephemeris(write(folder, text, "ephemeris")).trajectory()


def error_km(trajectory, seconds=CHECKS):
    assert trajectory.body == "earth"
    return np.linalg.norm(trajectory.positions(START + seconds) - states(seconds)[:, :3], axis=1).max()


@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("TEME", TEME),
        ("ITRF", framelib.itrs),
        ("ITRF-97", framelib.itrs),
        ("ITRF2020", framelib.itrs),
        ("TOD", framelib.true_equator_and_equinox_of_date),
        ("MOD", framelib.mean_equator_and_equinox_of_date),
        ("ECLIPJ2000", framelib.ecliptic_J2000_frame),
    ],
)
def test_a_frame_is_converted_as_skyfield_does(tmp_path, caplog, name, frame):
    trajectory = load(tmp_path, oem(STEPS, states(STEPS, frame), REF_FRAME=name))
    kept = trajectory.tables[0]
    assert kept[:, 1:4] == pytest.approx(states(kept[:, 0] - START)[:, :3], abs=0.01)
    assert kept[:, 4:] == pytest.approx(states(kept[:, 0] - START)[:, 3:], abs=1e-4)
    assert error_km(trajectory) < 1.1 and not caplog.text


def test_the_axes_of_a_frame_with_an_epoch_are_those_of_that_epoch(tmp_path):
    assert error_km(load(tmp_path, oem(STEPS, REF_FRAME="MOD", REF_FRAME_EPOCH="2000-01-01T12:00:00"))) < 1.1


def test_a_point_that_is_fixed_on_mars_moves_like_a_site(tmp_path):
    text = oem(STEPS, [[0, 3396.19, 0, 0, 0, 0]] * len(STEPS), CENTER_NAME="MARS", REF_FRAME="IAU_MARS")

    expected = barycentric(Site(0, 90, body="mars"), START + CHECKS)
    assert barycentric(load(tmp_path, text), START + CHECKS) == pytest.approx(expected, abs=1, rel=0)


@pytest.mark.parametrize(("name", "center"), [("SOLAR SYSTEM BARYCENTER", 0), ("EARTH-MOON BARYCENTER", 3)])
def test_barycentric_states_are_moved_to_the_body_that_the_spacecraft_orbits(tmp_path, caplog, name, center):
    assert error_km(load(tmp_path, oem(STEPS, states(STEPS, center=center), CENTER_NAME=name))) < 1.2
    assert not caplog.text


@pytest.mark.parametrize(("method", "degree"), [("LINEAR", 1), ("LAGRANGE", 3), ("LAGRANGE", 5)])
def test_the_stated_polynomial_is_used_and_velocities_are_ignored(tmp_path, method, degree):
    seconds = STEPS[::5]
    rows = states(seconds) * [1, 1, 1, 0, 0, 0]
    trajectory = load(tmp_path, oem(seconds, rows, INTERPOLATION=method, INTERPOLATION_DEGREE=degree))
    nearest = slice(5 - degree // 2, 7 + degree // 2)
    expected = np.polyfit((seconds[nearest] - 3250) / 600, rows[nearest, :3], degree)[-1]
    assert trajectory.positions(np.array([START + 3250]))[0] == pytest.approx(expected, abs=1.25)


@pytest.mark.parametrize(
    ("step_s", "degree", "is_sparse"), [(300, 3, False), (900, 3, True), (900, 7, False), (1800, 7, True)]
)
def test_there_is_a_warning_exactly_when_the_error_is_large(tmp_path, caplog, step_s, degree, is_sparse):
    text = oem(np.arange(0, 14401, step_s), INTERPOLATION="HERMITE", INTERPOLATION_DEGREE=degree)
    assert (error_km(load(tmp_path, text)) > 2) == is_sparse == ("too sparse" in caplog.text)


@pytest.mark.parametrize("seconds", [np.array([0, 1800.0]), np.r_[STEPS[:10], STEPS[40:]]])
def test_a_lone_long_step_causes_a_warning(tmp_path, caplog, seconds):
    load(tmp_path, oem(seconds))
    assert "too sparse" in caplog.text


def test_useable_times_and_later_segments_limit_a_segment(tmp_path):
    useable = {"USEABLE_START_TIME": "2026-04-10T00:05:00", "USEABLE_STOP_TIME": "2026-04-10T01:55:00"}
    moved = states(STEPS[20:31]) + np.array([100, 0, 0, 0, 0, 0])
    trajectory = load(tmp_path, oem(STEPS, **useable) + oem(STEPS[20:31], moved))
    seconds = np.array([299, 301, 2399, 2401, 3599, 3601, 6899, 6901.0])
    offsets = (trajectory.positions(START + seconds) - states(seconds)[:, :3])[:, 0]
    assert offsets == pytest.approx([np.nan, 0, 0, 100, 100, 0, 0, np.nan], abs=1, nan_ok=True)


def horizons(layout, units="KM-S", scale="TDB", ecliptic=False, center=("Earth (399)", None), count=6):
    rows = states(STEPS, framelib.ecliptic_J2000_frame if ecliptic else framelib.ICRS, center[1])
    rows /= AU_KM if units == "AU-D" else 1
    rows[:, 3:] *= 1 if units == "KM-S" else 86400
    days = at(STEPS).tdb if scale == "TDB" else 2440587.5 + (START + STEPS) / 86400
    names = ["X", "Y", "Z", "VX", "VY", "VZ"][:count]
    is_site = not isinstance(center[1], int | None)
    lines = [
        "Target body name: Demo (spacecraft) (-9) {source: demo}",
        f"Center body name: {center[0]}   {{source: DE441}}",
        f"Center-site name: {'(user defined site below)' if is_site else 'BODY CENTER'}",
        f"Center geodetic : {'243.1, 35.4, 1.0' if is_site else '0.0, 0.0, 0.0'} {{E-lon(deg),Lat(deg),Alt(km)}}",
        f"Output units    : {units}",
        f"Reference frame : {'Ecliptic of J2000.0' if ecliptic else 'ICRF'}",
        f"  JD{scale:3}, Calendar Date ({scale:3}), delta-T, {', '.join(names)},"
        if layout == "csv"
        else f"JD{scale}\n {' '.join(names)}",
        "*****\n$$SOE",
    ]
    for day, row in zip(days, rows[:, :count], strict=True):
        date, cells = "A.D. 2026-Apr-10 00:00:00.0000", [f"{value: .15E}" for value in row]
        if layout == "csv":
            lines.append(f"{day:.9f}, {date}, 69.18, {', '.join(cells)},")
            continue
        cells = cells if layout == "bare" else [f"{n:2}={cell}" for n, cell in zip(names, cells, strict=True)]
        lines += [f"{day:.9f} = {date} {scale}", " ".join(cells[:3]), " ".join(cells[3:])]
    text = "\n".join([*lines, "$$EOE\n"])
    return json.dumps({"result": text}) if layout == "json" else text


@pytest.mark.parametrize("layout", ["plain", "bare", "csv", "json"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"units": "AU-D", "ecliptic": True, "center": ("Solar System Barycenter (0)", 0)},
        {"units": "KM-D", "scale": "UT", "center": ("Earth-Moon Barycenter (3)", 3)},
        {"center": ("Earth (399)", wgs84.latlon(35.4, 243.1, 1000))},
        {"count": 3},
    ],
)
def test_a_horizons_table_gives_the_positions_that_it_was_written_from(tmp_path, caplog, layout, settings):
    assert error_km(load(tmp_path, horizons(layout, **settings)), CHECKS[1:-1]) < 1.2 and not caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Earth (399)", "Phobos (401)", "line 2: Center body name: .* ask Horizons for the Sun"),
        ("ICRF", "ICRF\nCoordinate systm: Body Mean Equator and Node of Date", "line 7: .*REF_PLANE=FRAME"),
        ("Output units", "", 'has no line "Output units"'),
        ("$$EOE", "", "line 10: begins a table that has no"),
        (" X Y Z", "EC QR IN", "EPHEM_TYPE=VECTORS"),
        ("VX=", "VX=x", "line 11: a state is a Julian date"),
    ],
)
def test_an_unusable_horizons_table_is_rejected_with_the_fix(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, horizons("plain").replace(old, new))


def test_a_long_earth_fixed_oem_starts_the_run_and_gives_the_passes_of_skyfield(tmp_path):
    seconds = np.arange(0, 4 * 86400 + 1, 240.0)
    write(tmp_path, oem(seconds, states(seconds, framelib.itrs), REF_FRAME="ITRF"), "long.oem")
    text = 'duration = "3d"\nsatellite = [{ name = "s", oem = "long.oem" }]\n'
    path = write(tmp_path, text + 'site = [{ name = "g", lat_deg = 40, lon_deg = -100 }]')
    done = run("contacts", path, "--format", "json")
    contacts = [c for c in json.loads(done.stdout)["contacts"] if c["from"] == "s"]
    edges = sorted({c["start"] for c in contacts} ^ {c["end"] for c in contacts})
    times, events = SATELLITE.find_events(wgs84.latlon(40, -100), at(0), at(3 * 86400), 10)
    assert len(edges) > 20 and not messages(done)
    assert edges == pytest.approx((times[events != 1] - at(0)) * 86400, abs=1)


def test_a_run_that_outlasts_its_ephemeris_causes_a_warning(tmp_path, caplog):
    write(tmp_path, oem(STEPS), "s.oem")
    assert scenario(tmp_path, 'duration = "3h"\nsatellite = [{ name = "s", oem = "s.oem" }]').start == START
    assert "ends at 2026-04-10T02:00:00Z" in caplog.text


@pytest.mark.parametrize(
    ("name", "first", "position"),
    [
        ("iss_nasa.oem", "2024-02-16T12:00:00", [-4986.026, -3800.912, 2615.051]),
        ("artemis2_horizons.txt", "2026-04-02T01:58:50.816", [-24602.598, -12929.282, -7037.264]),
    ],
)
def test_a_real_ephemeris_loads_without_a_warning(tmp_path, caplog, name, first, position):
    loaded = scenario(tmp_path, f'satellite = [{{ name = "s", oem = "{shared(f"orbits/{name}")}" }}]')
    assert loaded.start == pytest.approx(Instant.parse(first), abs=0.003) and not caplog.text
    trajectory = loaded.routers["s"].trajectory(loaded.start)
    assert trajectory.positions(np.array([loaded.start]))[0] == pytest.approx(position, abs=0.001)


def test_the_prose_around_horizons_tables_is_skipped(tmp_path):
    text = f"  trajectory files are merged\n{horizons('plain')}    JDTDB    Julian Day Number\n"
    assert error_km(load_trajectory(write(tmp_path, text * 2), None).resolve(), CHECKS[1:-1]) < 1.2
