"""State files that are corrupted, or that a later release wrote."""

import resource
import sqlite3
from contextlib import closing

import pytest

from spaceospf.daemon import state
from spaceospf.daemon.sqlite_store import SqliteStore
from spaceospf.model.errors import Unavailable
from spaceospf.node.config import load_config
from tests.hosts import colony
from tests.support import write


@pytest.fixture
def config(tmp_path):
    text = colony(1, "eth0", extra=f'state_dir = "{tmp_path}"\ncontrol_socket = "{tmp_path}/control"')
    return load_config(write(tmp_path, text + 'key = [{ id = 1, secret = "sesame" }]'))


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("sequence.json", lambda c: state.first_sequence(c, 1.8e9)),
        ("control.restart", state.take_restart_file),
    ],
)
def test_a_file_of_a_later_format_is_refused_and_kept(config, tmp_path, name, read):
    path = write(tmp_path, text := '{"high": [], "format": 2}', name)
    with pytest.raises(
        Unavailable, match="has format 2, but this release reads 1; run the release that wrote it"
    ):
        read(config)
    assert path.read_text() == text


def test_a_store_of_a_later_format_is_refused_and_kept(tmp_path):
    SqliteStore(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "bundles.sqlite")) as database:
        database.execute("PRAGMA user_version = 3")
    before = (tmp_path / "bundles.sqlite").read_bytes()
    with pytest.raises(Unavailable, match="has format 3, but this release reads 2"):
        SqliteStore(tmp_path)
    assert (tmp_path / "bundles.sqlite").read_bytes() == before


@pytest.mark.parametrize("text", ["", '{"format": 1, "high": 4294967296}', '{"x": ' + "[" * 100_000], ids=len)
def test_a_corrupted_sequence_file_prevents_the_start_and_a_corrupted_restart_file_does_not(
    config, tmp_path, text
):
    write(tmp_path, text, "sequence.json")
    with pytest.raises(Unavailable, match="move it aside"):
        state.first_sequence(config, 1.8e9)
    path = write(tmp_path, text, "control.restart")
    assert state.take_restart_file(config) is None and not path.exists()


@pytest.mark.parametrize(
    "handover", ["1e308, [], {}", '9, [], {"2": [[-1e308, 9]]}', '9, [], {"2": [[9, 1e19]]}']
)
def test_a_restart_file_with_an_impossible_time_is_ignored(config, tmp_path, caplog, handover):
    text = f'{{"format": 1, "router_id": 1, "trajectory": null, "handover": [{handover}]}}'
    write(tmp_path, text, "control.restart")
    assert state.take_restart_file(config) is None and "a time is out of range" in caplog.text


def test_the_state_directory_is_locked_even_if_the_disk_is_too_full_for_the_process_id(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        with (
            state.lock(str(tmp_path)),
            pytest.raises(Unavailable, match="another daemon"),
            state.lock(str(tmp_path)),
        ):
            pass
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
