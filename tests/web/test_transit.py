"""The page's path avoids a site that offers no transit."""

from tests.sim.test_transit import DETOUR, SHORTCUT, SITES
from tests.support import plan_file, run, write
from tests.web.browser import visit
from tests.web.test_page import hops


def test_the_path_does_not_pass_through_such_a_site(browser, tmp_path):
    plan_file(tmp_path, [(a, b, 0, 100, delay) for a, b, delay in SHORTCUT + DETOUR])
    run("sim", write(tmp_path, SITES + '[[flow]]\nfrom = "a"\nto = "d"'), "--html", tmp_path / "page.html")
    with visit(browser, (tmp_path / "page.html").as_uri()) as page:
        assert hops(page) == ["a", "b", "d"]
