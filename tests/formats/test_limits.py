"""Past a limit comes a refusal, and not a hang or a crash: each runs under a cap on memory and processor time."""

import resource

import pytest

from tests.support import run, write

WALKER = '[[constellation]]\nname = "{}"\nwalker = {{ pattern = "star", planes = {}, per_plane = 200, {} }}\n'
SHELL = "altitude_km = 500, inclination_deg = 50"
ELEMENTS = '[[constellation]]\nname = "c"\nelements = "data"'
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
CASES = {
    "larger than 128 MiB": lambda: ('sites = "data"', None),
    "larger than 8 MiB": lambda: ("a = 1\n" + f"#{'x' * 999}\n" * 9000, ""),
    "line 1: is nested over 32 deep": lambda: ("a." * 200_000 + "a = 1", ""),
    "is nested too deeply": lambda: ('{"contacts":' + "[" * 200_000, ""),
    "over 1,100,000 objects and lists": lambda: ('{"contacts":[' + "[]," * 2_000_000, ""),
    "data: line 1: is nested over 32 deep": lambda: (ELEMENTS, "<segment>" * 200_000),
    "declares an entity": lambda: (ELEMENTS, f'<!DOCTYPE a [<!ENTITY e0 "x">{LAUGHS}]><a>&e12;</a>'),
    "over 1,000,000 contacts": lambda: ("from,to,start,end,rate\n" + "a,b,0,1,8\n" * 1_001_000, ""),
    "over 50,000 routers": lambda: ("".join(WALKER.format(n, 200, SHELL) for n in range(100)), ""),
    "over 2,000,000 links": lambda: (WALKER.format("a", 11, SHELL) + 'crosslinks = "visible"', ""),
}


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (768 << 20, 768 << 20))
    resource.setrlimit(resource.RLIMIT_CPU, (10, 10))


@pytest.mark.parametrize("message", CASES)
def test_a_file_past_a_limit_is_refused(tmp_path, message):
    text, data = CASES[message]()
    with (tmp_path / "data").open("w") as file:
        file.truncate(1 << 30) if data is None else file.write(data)
    done = run("check", write(tmp_path, text), status=2, preexec_fn=capped)
    assert message in done.stderr and done.stderr.count("\n") == 1
