"""Names from users are always treated as text, and never as formulas, markup or commands."""

import csv
import io
import json
import sys
from contextlib import redirect_stdout

import pytest

from spaceospf import InputError, load_plan
from spaceospf.cli import main
from spaceospf.formats import csv_table, export
from spaceospf.lab.bird_frr_config import bird_config, ospf6d_config, stock_routers
from spaceospf.lab.network import hosts_file
from spaceospf.node.config import load_config
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.web_view import scenario_view
from spaceospf.web.document import render
from tests.support import RING, plan_file, scenario, write

NAMES = ["=1+1", "+x", "-x", "@x", "#x", "'=x", "'x", 'a,"b', "</script><b>", "$(x); y", "../x", "localhost"]


@pytest.fixture
def unusual_plan(tmp_path):
    return plan_file(tmp_path, [("hub", name, 0, 60, 1) for name in NAMES])


def test_exported_csv_contains_no_formula_and_reads_back_the_same(tmp_path, unusual_plan):
    text = export.as_csv(plan := load_plan(unusual_plan))
    assert not any(cell.startswith(tuple("=+-@")) for row in csv.reader(text.splitlines()) for cell in row)
    assert load_plan(write(tmp_path, text)).contacts == plan.contacts


def test_a_name_is_written_to_a_file_in_utf8_whatever_the_locale(tmp_path, monkeypatch):
    plan = plan_file(tmp_path, [("Łódź", "b", 0, 9, 1)])
    monkeypatch.setattr(sys, "argv", ["spaceospf", "contacts", str(plan), "--format", "csv"])
    with (
        (tmp_path / "out").open("w", encoding="cp1252") as file,
        redirect_stdout(file),
        pytest.raises(SystemExit),
    ):
        main()
    assert load_plan(tmp_path / "out").nodes == ("Łódź", "b")


def test_a_result_table_contains_no_formula_and_keeps_negative_numbers():
    csv_table.write_rows(text := io.StringIO(), [["=A1", "-1+A1", "-1.5", -2, None]])
    assert text.getvalue() == "'=A1,'-1+A1,-1.5,-2,\n"


def test_an_ion_plan_has_names_only_in_comments(unusual_plan):
    commands = [
        line for line in export.as_ion(load_plan(unusual_plan)).splitlines() if not line.startswith("#")
    ]
    assert {word for line in commands for word in line.split()[2:] if not word.lstrip("+").isdigit()} == set()


def test_a_name_cannot_add_markup_to_the_web_page(unusual_plan):
    loaded = load_scenario(unusual_plan)
    page = render(scenario_view(loaded, (loaded.start, loaded.end)))
    assert "</script><b>" not in page and "\\u003c/script>\\u003cb>" in page


def test_lab_files_contain_a_name_as_one_word_or_not_at_all(unusual_plan):
    loaded = load_scenario(unusual_plan)
    rows = [line.split() for line in hosts_file(loaded).splitlines()]
    assert {len(row) for row in rows} == {2} and "#" not in hosts_file(loaded)
    assert [address for address, name in rows if name == "localhost"] == ["127.0.0.1", "::1"]
    configs = "".join(bird_config(each) + ospf6d_config(each) for each in stock_routers(loaded, "bird"))
    assert configs and not any(name in configs for name in NAMES)


@pytest.mark.parametrize("name", ["a\nb", "\x1b[2J", "a\u202eb"])
def test_a_name_with_control_characters_is_rejected_and_shown_escaped(tmp_path, name):
    quoted = json.dumps(name)
    for load in (
        lambda: scenario(tmp_path, RING.replace('name = "quito"', f"name = {quoted}")),
        lambda: scenario(tmp_path, RING.replace('to = "nairobi"', f"to = {quoted}")),
        lambda: scenario(tmp_path, f"{quoted} = 1"),
        lambda: load_config(write(tmp_path, f"router_id = 1\nname = {quoted}")),
        lambda: load_plan(plan_file(tmp_path, [(name, "b", 0, 9, 1)])),
    ):
        with pytest.raises(InputError) as raised:
            load()
        assert str(raised.value).isprintable() and ascii(name)[1:-1] in str(raised.value)
