from spaceospf import load_plan
from tools.benchmark import _contacts_inputs as inputs
from tools.benchmark import _contacts_scale, contacts


def test_the_benchmark_finds_skyfields_passes():
    figures = list(contacts.run(quick=True))
    answers = [figure for figure in figures if figure.limit is not None and not figure.peer]
    assert len(answers) == (4 if inputs.HAS_REAL_DATA else 2)
    assert [figure.row() for figure in answers if not figure.is_met] == []


def test_the_scale_benchmark_counts_the_contacts_of_the_plan(tmp_path):
    path = inputs.real(tmp_path, 22, 5) if inputs.HAS_REAL_DATA else inputs.walker(tmp_path, 1, 5)
    found, _, megabytes = _contacts_scale.measure(22, 5)
    assert found == len(load_plan(path).contacts) > 0
    assert 10 < megabytes < 1000
