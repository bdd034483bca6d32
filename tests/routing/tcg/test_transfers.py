"""Transfers on the time-varying continuous graph (TCG) complete early and stay within all limits."""

import json
import random
from collections import defaultdict
from itertools import pairwise, permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spaceospf.model.contact import Contact
from spaceospf.routing.tcg.cumulative_flow import peak_usage
from spaceospf.routing.tcg.schedule import Allowances, schedule_transfer
from spaceospf.routing.tcg.search import ContinuousGraph
from tests.support import run, run_json, write


def test_the_papers_first_example_carries_35_mbit_a_second_with_a_buffer_and_20_without(tmp_path):
    rates = [
        ("base", "relay", 0, 50),
        ("base", "relay", 1, 20),
        ("relay", "core", 0, 20),
        ("relay", "core", 1, 50),
    ]
    rows = [
        {"from": a, "to": b, "start": t, "end": t + 1, "delay": 0, "rate": rate * 1e6}
        for a, b, t, rate in rates
    ]
    command = (
        "route",
        write(tmp_path, json.dumps({"contacts": rows}), "plan.json"),
        "--from",
        "base",
        "--algorithm",
        "tcg",
    )
    for mbit_s, buffer in ((35, ()), (20, ("--buffer", "relay=0")), (25, ("--buffer", 1_250_000))):
        size = mbit_s * 2_000_000 // 8
        (route,) = run_json(*command, "--to", "core", "--size", size, *buffer)["routes"]
        assert route["arrival"] == pytest.approx(2)
        assert "no path" in run(*command, "--to", "core", "--size", size + 100, *buffer, status=1).stderr
    assert "The last byte arrives after 400 ms" in run(*command, "--to", "core", "--size", "1MB").stdout
    assert "0.160000" in run(*command, "--size", "1MB").stdout
    assert 'did you mean "relay"' in run(*command, "--size", 1, "--buffer", "rely=1", status=2).stderr


def random_contacts(rng, nodes):
    """Make contacts whose times are whole seconds and whose rates are whole bytes a second."""
    contacts = []
    for a, b in (pair for pair in permutations(nodes, 2) if rng.random() < 0.6):
        edges, delay = sorted(rng.sample(range(40), 6)), rng.choice([0, 0, 1])
        contacts += (
            Contact(a, b, *window, delay, 8 * rng.randint(1, 6))
            for window in zip(edges[::2], edges[1::2], strict=True)
        )
    return contacts


def delivered_by_each_second(contacts, path, size, buffer):
    """Find the largest flow on a path, by lowering each hop's cumulative bytes until all limits are met."""
    links = [[c for c in contacts if (c.source, c.destination) == pair] for pair in pairwise(path)]
    if not all(links):
        return np.zeros(50)
    rates = [[sum(c.rate / 8 for c in link if c.start <= t < c.end) for t in range(50)] for link in links]
    delays, sent, before = [link[0].delay for link in links], np.full((len(links), 50), float(size)), None
    sent[:, 0] = 0
    while before is None or (sent != before).any():
        before = sent.copy()
        for k, t in np.ndindex(len(links), 49):
            available = sent[k - 1, max(0, t + 1 - delays[k - 1])] if k else size
            buffer_limit = sent[k + 1, min(49, t + 1 + delays[k])] + buffer if k + 1 < len(links) else size
            sent[k, t + 1] = min(sent[k, t + 1], sent[k, t] + rates[k][t], available, buffer_limit)
    return np.concatenate([np.zeros(delays[-1]), sent[-1]])[:50]


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_the_completion_is_the_earliest_of_all_paths(seed):
    rng = random.Random(seed)
    contacts, size, buffer = random_contacts(rng, "abcd"), rng.randint(1, 60), rng.choice([1e9, 0, 5, 20])
    paths = [("a", *middle, "d") for length in range(3) for middle in permutations("bc", length)]
    best = np.max([delivered_by_each_second(contacts, path, size, buffer) for path in paths], axis=0)
    found = ContinuousGraph(contacts, dict.fromkeys("bc", buffer) if buffer < 1e9 else {}).earliest(
        "a", "d", 0, size
    )
    assert (found is None) == (best[-1] < size)
    assert found is None or np.argmax(best >= size) == np.ceil(found.arrival - 1e-4)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_competing_transfers_never_exceed_a_rate_or_a_buffer_or_send_data_before_it_arrives(seed):
    rng = random.Random(seed)
    contacts, buffers = random_contacts(rng, "abcde"), {node: rng.choice([0, 4, 15]) for node in "abcde"}
    graph, times = ContinuousGraph(contacts, buffers), np.arange(0.0007, 45, 0.01)
    rates, held = defaultdict(float), defaultdict(float)
    for _ in range(8):
        at, size = rng.uniform(0, 20), rng.uniform(1, 30)
        if found := graph.earliest(*rng.sample("abcde", 2), at, size):
            graph.reserve(found)
            available = size * (times >= at)
            for index, hop in enumerate(found.hops):
                left = sum(b.size * np.clip((times - b.start) / (b.end - b.start), 0, 1) for b in hop)
                assert (left <= available + 1e-3).all() and left[-1] == pytest.approx(size)
                held[found.nodes[index]] += (available - left) * (index > 0)
                available = sum(
                    b.size * np.clip((times - b.contact.delay - b.start) / (b.end - b.start), 0, 1)
                    for b in hop
                )
                for contact, start, end, part in hop:
                    rates[contact.source, contact.destination] += (
                        part * 8 / (end - start) * ((start <= times) & (times < end))
                    )
    for pair, used in rates.items():
        have = sum(
            c.rate * ((c.start <= times) & (times < c.end))
            for c in contacts
            if (c.source, c.destination) == pair
        )
        assert (used <= have + 1e-3).all()
    assert all((used <= buffers[node] + 1e-3).all() for node, used in held.items())


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_no_two_fragments_share_a_window_and_none_overfills_a_relay(seed):
    rng = random.Random(seed)
    contacts = [
        Contact(c.source, c.destination, c.start, c.end, c.delay, c.rate * 2e4)
        for c in random_contacts(rng, "abcde")
    ]
    graph, windows = ContinuousGraph(contacts, dict.fromkeys("abcde", 60_000)), defaultdict(list)
    for _ in range(5):
        size = rng.randint(0, 300_000)
        table = schedule_transfer(graph, tuple(rng.sample("abcde", 2)), 0, size, Allowances(100, 10, 0.1))
        assert table is None or sum(fragment.size for fragment in table.fragments) == size
        for fragment in table.fragments if table else ():
            ready = 0
            for pair, (start, end) in zip(pairwise(table.nodes), fragment.windows, strict=True):
                (contact,) = (
                    c for c in contacts if (c.source, c.destination) == pair and c.start <= start < c.end
                )
                assert (
                    ready - 1e-5 <= start
                    and start + fragment.size * 8 / contact.rate < end <= contact.end + 1e-5
                )
                ready = end + contact.delay + 0.1
                windows[pair].append((start, end))
                graph.take(*pair, start, end)
            for node, reservation in zip(table.nodes[1:], fragment.holds, strict=False):
                graph.holds[node].append(reservation)
    assert all(a[1] <= b[0] for some in windows.values() for a, b in pairwise(sorted(some)))
    assert all(peak_usage(holds) <= 60_000 for holds in graph.holds.values())
