"""`reload` takes up the files that the configuration names, when the configuration itself has not changed."""

import pytest

from spaceospf import InputError
from spaceospf.daemon.control.client.sync import ask
from spaceospf.node.config import fixed_settings, load_config
from tests.daemon.test_bundles import recv, send
from tests.daemon.test_udp import free_ports
from tests.hosts import agent
from tests.support import shared, wait_for, write

RANGE = "a range +0 +9000 1 2 0\n"


def reload(daemon):
    return ask(str(daemon.socket), {"command": "reload"})


def test_a_reload_takes_up_the_contact_plan_and_keeps_it_when_the_file_is_bad(bench, tmp_path):
    def book(*starts):
        write(tmp_path, RANGE + "".join(f"a contact +{t} +{t + 500} 1 2 100000\n" for t in starts), "plan")

    def ends():
        return [row["ends_in"] for row in one.show("contacts")]

    book(600, 2000)
    here, there = (f"127.0.0.1:{port}" for port in free_ports().values())
    extra = f'plan = "{tmp_path / "plan"}"\nmethod = "sdip"'
    one = bench.daemon("one", agent(1, {"tcp": here}, [(2, "tcp", there)], extra))
    two = bench.daemon("two", agent(2, {"tcp": there}))
    send(one, "ipn:2.1", write(tmp_path, "hello", "file"))
    before = ends()

    write(tmp_path, RANGE + "a contact +0 soon 1 2 1\n", "plan")
    with pytest.raises(InputError, match=r'dtn\.plan: .*line 2: "soon" is not a time'):
        reload(one)
    assert len(ends()) == 2 and [row["state"] for row in one.show("bundles")] == ["queued"]

    book(2000)
    assert "the contact plan has changed" in reload(one)
    assert 2000 < ends()[0] < before[1]

    one.config.write_text(one.config.read_text() + "echo = false\n")
    assert "restarting" in reload(one)
    wait_for(lambda: one.log.count("has started") == 2, "the next run")
    assert 2000 < ends()[0] < before[1]

    book()
    reload(one)
    wait_for(lambda: [row["state"] for row in one.show("bundles")] == ["limbo"], "the bundle to wait")
    assert ends() == []

    book(0)
    reload(one)
    assert recv(two, "ipn:2.1", tmp_path / "in", "--count", 1, "--timeout", 20) == [b"hello"]


@pytest.mark.parametrize("kind", ["key", "elements", "oem", "neighbor"])
def test_a_change_in_any_other_file_is_a_change_of_the_configuration(tmp_path, kind):
    """The daemon applies what differs, and restarts if a fixed setting does."""
    sets, oem = (
        shared("orbits/iridium-NEXT.tle").read_text().splitlines(),
        shared("orbits/LEO_60s.oem").read_text(),
    )
    orbits = ["\n".join(sets[n : n + 3]) for n in (0, 3)]
    files = {"key": ["a" * 32, "b" * 32], "elements": orbits, "neighbor": orbits}
    files["oem"] = [oem, oem.rstrip().rpartition("\n")[0]]
    for name, (text, _) in files.items():
        write(tmp_path, text, name)
    own = 'oem = "oem"' if kind == "oem" else 'file = "elements"'
    path = write(
        tmp_path,
        f'router_id = 1\ntrajectory = {{ {own} }}\n[[interface]]\nname = "s"\nkind = "space"\n'
        'key = [{ id = 1, secret_file = "key" }]\nneighbor = [{ router_id = 2, trajectory = { file = "neighbor" } }]',
    )
    before = load_config(path)
    assert load_config(path) == before
    write(tmp_path, files[kind][1], kind)
    after = load_config(path)
    assert after != before and (fixed_settings(after) != fixed_settings(before)) == (kind == "neighbor")
