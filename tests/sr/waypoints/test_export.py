"""A plan's FRR commands, applied step by step to a model of the routers."""

import json

import numpy as np
import pytest

from pathloom import InputError, Waypoints
from pathloom.export import frr_steps
from pathloom.export.frr import host_names
from pathloom.export.policies import numbered
from sr.waypoints.export import export_plan
from sr.waypoints.planning import plan
from sr.waypoints.scenario import Scenario
from tests.networks import random_demands, random_network
from tests.pathloom.export.test_policies import RING, commands, routed_load_bps
from tests.sr.waypoints.test_plan import challenge, command


def applied(routes, file):
    """A router's `routes` after `file`, which must have no command in vain."""
    routes = set(routes)
    for line in commands(file.read_text()):
        assert (line.removeprefix("no ") in routes) == line.startswith("no ")
        routes ^= {line.removeprefix("no ")}
    return routes


@pytest.mark.parametrize("seed", range(4))
def test_each_step_gives_the_planned_loads_and_can_be_removed(seed, tmp_path):
    network = random_network(seed, nodes=8, extra=12)
    series = [random_demands(network, seed + step) for step in range(4)]
    cable = [2 * seed, int(network.reverse[2 * seed])]
    found = plan(network, series, Scenario(down={1: cable, 2: cable}, budget={2: 9}), moves=1500)
    assert all(step.changes and not step.unrouted for step in found.steps)
    export_plan(found, tmp_path / "new")
    routes = {f"{host}.conf": set() for host in host_names(network)}
    for number, (step, demands) in enumerate(zip(found.steps, series, strict=True)):
        folder, working = (
            tmp_path / f"new/step-{number}",
            numbered(network).without_links(step.down),
        )
        routes = {name: applied(own, folder / name) for name, own in routes.items()}
        configs = {name: "\n".join(own) for name, own in routes.items()}
        load_bps = routed_load_bps(working, demands, working.weights, configs)
        np.testing.assert_allclose(load_bps, np.delete(step.load_bps, step.down))
        assert not any(applied(own, folder / "remove" / name) for name, own in routes.items())


def test_a_policy_that_stays_is_left_alone_unless_its_named_next_hop_goes():
    routing = Waypoints.of(RING.weights, [(0, 2, [1]), (0, 1, [4]), (3, 0, [2])])
    steps = frr_steps(RING, [(routing, []), (routing, []), (routing, [0, 1])])
    _, same, cut = ({n: commands(text) for n, text in files.items()} for files, _ in steps)
    assert not any(same.values())
    assert [line.split()[0] for line in cut.pop("a.conf")] == ["no", "ip"]
    assert not any(cut.values())


def test_steps_may_not_change_costs():
    with pytest.raises(InputError, match="step 0 changes OSPF costs"):
        next(frr_steps(RING, [(Waypoints.of(RING.weights + 1), [])]))


@pytest.fixture
def square(tmp_path):
    def write(down, metric=1):
        ends = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2), (3, 0), (0, 3)]
        links = [(a, b, metric if a + b == 1 else 1, 10) for a, b in ends]
        demands = [(0, 1, [6, 1]), (3, 1, [6, 6])]
        challenge(tmp_path, links, demands, interventions=[{"t": 1, "links": down}])
        files = [tmp_path / f"{name}.json" for name in ("net", "tm", "scenario")]
        return *files[:2], "--scenario", files[2], "--export", tmp_path / "frr"

    return write


def test_the_command_writes_a_folder_for_each_step_and_mixes_no_two_plans(square, tmp_path):
    result = command(*square([14, 15]), "--json")
    assert [len(step["changes"]) for step in json.loads(result.stdout)["steps"]] == [1, 1]
    assert "the network has no SIDs" in result.stderr
    first, second = (commands((tmp_path / f"frr/step-{n}/v0.conf").read_text()) for n in (0, 1))
    assert second == [f"no {route}" for route in first] != []
    again = command(*square([14, 15]))
    assert (again.exit_code, again.stdout, "is not empty" in again.stderr) == (2, "", True)


@pytest.mark.parametrize(
    ("down", "metric", "cause"), [([14], 1, "but not its opposite"), ([], 0.5, "whole numbers")]
)
def test_what_ospf_cannot_do_is_refused_before_the_search(square, tmp_path, down, metric, cause):
    result = command(*square(down, metric))
    assert (result.exit_code, result.stdout, cause in result.stderr) == (2, "", True)
    assert not (tmp_path / "frr").exists()


def test_no_other_output_goes_among_the_commands(square, tmp_path):
    (tmp_path / "frr").mkdir()
    result = command(*square([]), "-o", tmp_path / "frr/plan.json")
    assert (result.exit_code, "inside another output" in result.stderr) == (2, True)
