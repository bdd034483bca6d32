"""The file through which a lab's daemon passes its events to the supervisor."""

from types import SimpleNamespace

from spaceospf.lab import lab_daemon
from spaceospf.model.events import LogEntry, NeighborStateChange


def test_events_are_read_back_unchanged_and_an_incomplete_line_is_skipped(tmp_path, monkeypatch):
    monkeypatch.setattr(lab_daemon, "FOLDER", tmp_path)
    router = SimpleNamespace(number=1)
    change = NeighborStateChange('b on "é": \n', "eth0", "Loading", "Full", "LoadingDone", "a -> b (c): d")
    assert lab_daemon.read_events(router) == []
    lab_daemon.append_events(router, [LogEntry(1.0, "no event", False), LogEntry(2.5, "", False, change)])
    lab_daemon.append_events(router, [LogEntry(3.0, "", False, change)])
    with lab_daemon.events_file(router).open("a") as file:
        file.write('[4.0, ["b", "et')
    assert lab_daemon.read_events(router) == [(2.5, change), (3.0, change)]
