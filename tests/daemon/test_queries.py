"""Sensors, a base station and a scientist's node as real daemons on loopback, with no Space OSPF."""

import asyncio
import socket
from contextlib import ExitStack

import pytest

from spaceospf import InputError
from spaceospf.queries import QueryClient
from tests.hosts import agent
from tests.support import run, run_json, wait_for

BASE = '[[diffusion.base]]\nnode = 1\nbody = "mars"\nlat_deg = 0\nlon_deg = 0\n'


def addresses(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)) for _ in range(count)
        ]
        for sock in sockets:
            sock.bind(("::1", 0))
        return [f"[::1]:{sock.getsockname()[1]}" for sock in sockets]


def table(number, listen, neighbors, extra=""):
    position = f'position = {{ body = "mars", lat_deg = 0, lon_deg = {number / 100} }}'
    radio = f'listen = "{listen}"\nneighbors = {neighbors}\nslot = 0.04'
    return f"[diffusion]\nid = {number}\n{radio}\n{position}\n{extra}\n"


async def test_a_query_travels_as_a_bundle_and_applications_can_publish_filter_and_cancel(bench):
    a, b, c, near, far = addresses(5)
    base = bench.daemon("base", agent(1, {"udp": near}, [(9, "udp", far)]) + table(1, a, [b]))
    bench.daemon("fixed", table(2, b, [a, c], "reading = { temperature = -60, light = 3 }\nsynthetic = true"))
    rover = bench.daemon("rover", table(3, c, [b]))
    home = bench.daemon("home", agent(9, {"udp": far}, [(1, "udp", near)]) + "[diffusion]\nid = 9\n" + BASE)
    interests = []

    def measure(interest):
        interests.append(interest)
        return {"temperature": -20, "light": 5}

    async with (
        asyncio.timeout(40),
        QueryClient(home.socket) as client,
        QueryClient(rover.socket) as sensor,
    ):
        for bad in ("mean", "temperature", "temperature near moon:0,0", 5, object()):
            with pytest.raises(InputError):
                await anext(client.ask(bad))
        for bad in ({"a b": 1}, {"a": float("nan")}, {"a": [1]}, {"a": object()}):
            with pytest.raises(InputError):
                await sensor.publish(bad)
        installed = asyncio.create_task(sensor.filter(["temperature"], measure))
        await sensor.publish({"wind": 7})
        assert [each["value"] async for each in client.ask("max wind near mars:0,0")] == [7]
        async for answer in client.ask("mean temperature near mars:0,0 where light < 10 every 1s"):
            assert (answer["value"], answer["count"], answer["synthetic"]) == (-40, 2, True)
            break
        await asyncio.sleep(2)
        rounds = len(interests)
        await asyncio.sleep(2.2)
        assert len(interests) == rounds
        installed.cancel()

    assert interests[0] == {"select": ["temperature"], "aggregate": "mean", "where": [["light", "<", 10]]}
    assert (
        "min temperature = -60, of 2 synthetic readings"
        in run("query", "--socket", base.socket, "min temperature").stdout
    )
    found = run_json("query", "--socket", home.socket, "light within 100m of mars:0,0.03 by greedy")
    assert found["readings"] == [{"node": 3, "light": 5}] and not found["synthetic"]
    run("query", "--socket", base.socket, "count pressure", status=1)
    assert 'did you mean "where"?' in run("query", "--socket", base.socket, "a wher b", status=2).stderr
    assert "diffusion node 3" in run("check", rover.config).stdout
    rover.process.terminate()
    wait_for(lambda: rover.process.poll() == 0, "the rover to stop")
