"""Crashes, tampering and garbage, on real Open vSwitch."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.controller_load import crash, ready, send_garbage
from pathloom import read_network
from pathloom.client import Client
from topologies import wait_until


@pytest.fixture(scope="module")
def lab(module_lab):
    lab = module_lab(read_network("diamond"), delay=False)
    env = {"PATHLOOM_AUDIT_INTERVAL_S": "1", "PATHLOOM_PACKET_INS_PER_S": "10"}
    lab.start_controller(env=env | {"PATHLOOM_AUTO": "0"})
    lab.wait_ready()
    ready(lab.controller)
    return lab


def test_kill_9_while_paths_are_made_loses_no_path_or_packet_and_rewrites_no_rule(lab):
    counts = crash(lab, lab.controller, times=2)
    assert min(counts["paths"], counts["pings"], counts["rules"]) > 1
    harm = ("paths lost", "rules lost", "rules rewritten", "rules added")
    assert {name: counts[name] for name in harm} == dict.fromkeys(harm, 0)
    assert counts["pings unanswered"] <= 1  # one may be under way when ping is stopped


def test_the_audit_mends_what_someone_deleted_and_added(lab):
    before = lab.flows(1)
    lab.ofctl(1, "del-flows", "table=3")
    lab.ofctl(1, "add-flow", "priority=999,ip,actions=drop")
    wait_until(lambda: lab.flows(1) == before, "the audit", timeout_s=20)
    assert lab.ping(1, 2)
    assert set(re.findall(r"switch (\d): mending", lab.controller.log())) == {"2"}


def test_garbage_from_a_host_raises_nothing_and_a_flood_is_muted(lab):
    links = len(ready(lab.controller)["links"])
    send_garbage(lab, 10_000, 0)
    wait_until(lambda: "floods the controller" in lab.controller.log(), "the port to be muted")
    wait_until(lambda: not lab.unreachable(), "all hosts to reach each other")
    with Client(lab.controller.url) as client:
        assert client.health()["links"] == links
    assert "Traceback" not in lab.controller.log()


def test_requests_that_race_with_one_key_make_one_path(lab):
    def ask(_):
        with Client(lab.controller.url) as client:
            return client.request_path(lab.ip(1), lab.ip(2), idempotency_key="once")["id"]

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(ask, range(8)))) == 1
