"""The benchmarks of routes and bundles do the work that they time. Nothing here depends on speed."""

from dataclasses import replace

import pytest

import spaceospf
from tools.benchmark import _ion, _stored, bundles, payloads, routes


def test_the_routes_benchmark_agrees_with_its_judge_on_each_plan():
    figures = list(routes.run(quick=True))
    assert len(figures) == 5 * (2 + routes.HDTN_PLAN.exists())
    assert all(len(figure.ours) == len(figure.theirs) == 1 for figure in figures)


def test_the_routes_benchmark_refuses_a_forwarders_route_that_is_late_or_missing():
    plan, asked = routes.sparse_plan(20, 800), [routes.Question("1", "2", 0)]
    found, [[arrival]] = routes.Forwarder(plan, "1").choose(asked), routes.Aiodtnsim(plan).best(asked)
    routes.check_candidates(asked, found, [[arrival]])
    for ours, theirs in ((found, [[arrival - 1]]), ([None], [[arrival]])):
        with pytest.raises(AssertionError, match="the forwarder takes"):
            routes.check_candidates(asked, ours, theirs)


def test_the_routes_benchmark_refuses_a_late_route_and_a_broken_one():
    plan, question = routes.generated_plan(20, 1000), routes.Question("1", "2", 0)
    route = spaceospf.best_route(plan, *question)
    routes.check([question], [[route]], [[route.arrival]])
    with pytest.raises(AssertionError, match="we arrive at"):
        routes.check([question], [[route]], [[route.arrival - 1]])
    with pytest.raises(AssertionError, match="does not arrive"):
        routes.check([question], [[replace(route, hops=route.hops[:-1])]], [[route.arrival]])


def test_the_bundles_benchmark_delivers_every_bundle_once_and_gives_each_row():
    """It raises if a bundle is missing, repeated or cut short."""
    figures = list(bundles.run(quick=True))
    assert [figure.unit for figure in figures] == ["bundles/s", "Mbit/s", "ms", "ms", "ms"]
    assert bool(figures[0].theirs) == _ion.is_installed()


def test_a_backlog_is_measured_in_seconds_and_megabytes():
    seconds, megabytes = _stored.measure(200)
    assert seconds > 0 and 10 < megabytes < 1000


def test_the_payloads_benchmark_delivers_each_file_unchanged_on_each_path():
    """It raises if a file is missing or differs."""
    figures = list(payloads.run(quick=True))
    assert [figure.unit for figure in figures if figure.theirs] == [*["MB/s"] * 4, "MB", "bundles/s"]
    assert all(min(figure.ours) > 0 for figure in figures)
