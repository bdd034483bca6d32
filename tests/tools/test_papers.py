"""The reproductions of the papers' studies, shortened."""

from dataclasses import replace

import pytest

from spaceospf.scenario.load import load_scenario
from tools.papers import areas, llar, lookahead, sdip, stability, tcg

PNG = b"\x89PNG"


def test_a_lookahead_short_of_the_light_time_finds_no_path_and_the_papers_finds_the_best(tmp_path, capsys):
    lookahead.main(tmp_path, hours=1)
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines()}
    assert (rows["1000"], rows["7000"]) == (["12", "0"], ["0", "0"])
    assert (tmp_path / "lookahead.png").read_bytes().startswith(PNG)


def test_sdip_delivers_the_same_bundles_as_cgr_and_as_soon(monkeypatch):
    monkeypatch.setitem(sdip.WORKLOADS, "ring", ("2min", sdip.WORKLOADS["ring"][1]))
    (by_cgr, _, _), (by_sdip, _, found) = (sdip.measure("ring", method) for method in ("yen", "sdip"))
    assert by_sdip == by_cgr and by_sdip["delivered"] == 12 and found[True] == found.total() > 0


def test_stability_is_as_the_timers_and_the_light_time_say(tmp_path, capsys):
    stability.main(tmp_path, ("venus",))
    light_s, _, formula, *measured = map(float, capsys.readouterr().out.splitlines()[1].split()[1:])
    assert formula == pytest.approx(1 - 2 * light_s / 6666, abs=1e-4)
    # A hidden router costs the dead interval; an advertised one, the flight home too; the far relay, its last
    # Hellos' flight and then a light time's silence, less what had passed since the last.
    hidden_s, advertised_s, relay_s = ((1 - value) * 6666 for value in measured)
    assert (
        hidden_s < 5 and light_s < advertised_s < light_s + 30 and 1.75 * light_s < relay_s < 2.01 * light_s
    )
    assert (tmp_path / "stability.png").read_bytes().startswith(PNG)


def test_areas_are_compared_with_flat_routing(capsys):
    areas.compare(replace(load_scenario("earth-moon"), duration_s=600))
    lines = capsys.readouterr().out.splitlines()
    assert "2420 paths, and 0 that only flat routing finds" in lines[0]
    assert float(lines[2].split()[4]) < float(lines[3].split()[4])


def table(text):
    return [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")
    ]


def test_llar_changes_fewer_paths_than_delay_does(tmp_path, capsys):
    llar.main(["--seconds", "550", "--seeds", "1", "--plot", str(tmp_path / "llar.png")])
    changed = {tuple(row[:2]): row[4].replace(",", "") for row in table(capsys.readouterr().out)}
    assert 0 < int(changed["llar", "merged"]) < int(changed["delay", "interval"])
    assert (tmp_path / "llar.png").read_bytes().startswith(PNG)


def test_waiting_for_links_delivers_more_than_snapshots_do(tmp_path, capsys):
    tcg.main(["--hours", "3", "--transfers", "30", "--seeds", "1", "--plot", str(tmp_path / "tcg.png")])
    delivered = {row[0]: float(row[1][:-1]) for row in table(capsys.readouterr().out)[1:]}
    assert delivered["snapshots"] < delivered["CGR"] <= delivered["TCG"]
    assert (tmp_path / "tcg.png").read_bytes().startswith(PNG)
