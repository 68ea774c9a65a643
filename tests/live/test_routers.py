"""To FRR routers and back: read their database, configure them from an export, and measure."""

import json
import os
import warnings

import numpy as np
import pytest
from click.testing import CliRunner

from pathloom import Demands, Network, Waypoints, Weights, evaluate, read_network
from pathloom.cli import main
from pathloom.export import frr_configs, frr_removals, read_interfaces, write_frr
from pathloom.export.policies import link_address, loopback, standalone_sid
from pathloom.files import write_csv
from pathloom.formats.saved import read_result
from pathloom.model.network import cable
from tests.measuring import in_some_window
from topologies import RouterLab, Traffic, wait_until
from topologies.errors import LabError
from topologies.lab.frr import why_no_mpls

pytestmark = [pytest.mark.kernel, pytest.mark.long, pytest.mark.flaky(reruns=2)]

#   a == b -- e      a and b have two cables. From a to c, and from c to f, paths tie.
#   |    |  / |
#   d -- c    f      d and f are joined too.
CABLES = [(0, 1), (0, 1), (1, 2), (0, 3), (3, 2), (2, 4), (4, 5), (3, 5), (1, 4)]
NETWORK = Network("abcdef", [link for a, b in CABLES for link in cable(a, b, 4e6, 0.001, 10)])
ROWS = [(0, 5, 1.5e6), (3, 5, 1.5e6), (0, 2, 1.2e6), (0, 3, 0.8e6), (5, 1, 1e6), (1, 3, 0.6e6)]
DEMANDS = Demands.from_pairs(6, ROWS)


@pytest.fixture(scope="module")
def mpls(require):
    if (obstacle := why_no_mpls()) and not os.getenv("EXPECT_KERNEL"):
        pytest.skip(obstacle)
    require(obstacle)


@pytest.fixture(scope="module")
def lab(mpls):
    """Now and then FRR never finds all routes after a start. Such a lab is built again."""
    for attempts_left in reversed(range(4)):
        with RouterLab(NETWORK) as routers:
            try:
                routers.wait_ready(90)
            except LabError as error:
                if not attempts_left:
                    raise
                warnings.warn(f"building the routers again: {error}", stacklevel=1)
                continue
            yield routers
            return


@pytest.fixture(scope="module")
def database(lab, tmp_path_factory):
    folder = tmp_path_factory.mktemp("database")
    lab.write_database(folder)
    return folder


@pytest.fixture(scope="module")
def traffic(lab):
    with Traffic(lab, DEMANDS, flows=8192) as playing:
        yield playing


def run(*words):
    done = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done.stdout


def in_the_labs_order(read):
    """For each of the lab's links, its index in a network that was read from the routers."""
    addresses = [link.address for link in read.links]
    return [addresses.index(link_address(NETWORK, link)) for link in range(len(NETWORK.links))]


def assert_carries(traffic, read, routing):
    predicted = evaluate(read, DEMANDS, routing).utilization[in_the_labs_order(read)]
    plain = evaluate(NETWORK, DEMANDS, Weights(NETWORK.weights)).utilization
    assert np.abs(predicted - plain).max() > 0.2, "the routers' first routes would pass"

    def matches():
        report = traffic.measure(4, settle_s=0.2)
        error = np.abs(report.utilization - predicted).max()
        print(f"MLU {plain.max():.3f} before, {predicted.max():.3f} predicted, ", end="")
        print(f"{report.mlu:.3f} measured; off by {error:.2%}, loss {report.loss:.2%}")
        assert error < 0.05
        assert report.loss < 0.01

    in_some_window(matches)


def assert_restored(lab, removals, first):
    assert lab.routes() != first
    lab.configure(removals)
    wait_until(lambda: lab.routes() == first, "the first routes", timeout_s=60)


def test_the_routers_database_gives_the_network_and_its_sids(database):
    read = read_network(database / "te.json")
    assert read.notes == ()
    assert [(node.name, node.sid) for node in read.nodes] == [
        (loopback(node), standalone_sid(node)) for node in range(6)
    ]
    assert len(read.links) == len(NETWORK.links)
    for built, place in zip(NETWORK.links, in_the_labs_order(read), strict=True):
        for field in "src", "dst", "capacity_bps", "weight", "delay_s":
            assert getattr(read.links[place], field) == pytest.approx(getattr(built, field))


def test_optimised_routers_carry_the_predicted_loads_and_go_back(lab, database, traffic, tmp_path):
    first, result = lab.routes(), tmp_path / "result.json"
    rows = [(loopback(src), loopback(dst), rate_bps) for src, dst, rate_bps in ROWS]
    write_csv(tmp_path / "demands.csv", ["src", "dst", "rate_bps"], rows)
    problem = database / "te.json", tmp_path / "demands.csv"
    result.write_text(run("solve", *problem, "-a", "waypoints", "--seconds", 1, "--json"))
    assert json.loads(result.read_text())["mlu"] < 0.6
    run("export", result, "-o", tmp_path / "policies")
    lab.configure(tmp_path / "policies")
    assert_carries(traffic, read_network(problem[0]), read_result(result).routing)
    assert_restored(lab, tmp_path / "policies/remove", first)


def test_a_plan_is_carried_out_step_by_step(lab, database, traffic, tmp_path):
    first, read = lab.routes(), read_network(database / "te.json")
    (tmp_path / "series").mkdir()
    for step, demands in enumerate([[(0, 5, 3e6), (3, 2, 3e6), (1, 4, 3e6), (2, 4, 1e6)], ROWS]):
        rows = [(loopback(src), loopback(dst), rate_bps) for src, dst, rate_bps in demands]
        write_csv(tmp_path / f"series/{step}.csv", ["src", "dst", "rate_bps"], rows)
    flags = ["--moves", 2000, "--export", tmp_path / "frr", "--json"]
    last = json.loads(run("plan", database / "te.json", tmp_path / "series", *flags))["steps"][1]
    assert any(change["before"] for change in last["changes"])
    for step in range(2):
        lab.configure(tmp_path / f"frr/step-{step}")
    policies = [(row["src"], row["dst"], row["via"]) for row in last["routing"]["waypoints"]]
    assert_carries(traffic, read, Waypoints.of(read.weights, policies))
    assert_restored(lab, tmp_path / "frr/step-1/remove", first)


def test_several_waypoints_and_new_costs(lab, database, traffic, tmp_path):
    first, read = lab.routes(), read_network(database / "te.json")
    weights = read.weights.copy()
    weights[in_the_labs_order(read)[14]] = 20  # From d to f.
    policies = [
        (0, 5, [2]),  # Its head end steers the traffic for its waypoint too.
        (0, 2, [4, 3]),  # It splits under two labels, and passes its destination.
        (5, 1, [3, 0]),
        (1, 3, [2, 1, 0]),  # It comes back through its head end.
    ]
    routing = Waypoints.of(weights, policies)
    given = read, routing, read_interfaces(database / "interfaces.csv", read)
    write_frr(tmp_path, frr_configs(*given), frr_removals(*given))
    lab.configure(tmp_path)
    assert_carries(traffic, read, routing)
    assert lab.unreachable() == []
    assert_restored(lab, tmp_path / "remove", first)


def test_the_command_builds_any_network_and_plays_traffic_on_an_export(mpls, tmp_path):
    links, demands = tmp_path / "links.csv", tmp_path / "demands.csv"
    links.write_text("src,dst,capacity\nOslo,Köln,2M\nKöln,Wien,2M\nOslo,Wien,1M\n", "utf-8")
    demands.write_text("src,dst,rate\nOslo,Wien,1.2M\n")
    run("export", links, demands, "-a", "waypoints", "--standalone", "-o", tmp_path / "frr")
    flags = ["--configure", tmp_path / "frr", "--traffic", "constant", "--duration", 3, "--json"]
    report = json.loads(run("lab", links, demands, "--routers", "frr", *flags))
    assert report["dataplane"] == "linux-mpls"
    busy = {(link["src"], link["dst"]) for link in report["links"] if link["load_bps"] > 1e5}
    assert busy == {(0, 1), (1, 2)}
    assert report["loss"] < 0.1
