"""The paths of `optimal`, rounded to waypoints."""

import pytest

from pathloom import Demands, InputError, Network, Weights, evaluate, solve
from pathloom.model.network import cable
from sr.waypoints import guide
from sr.waypoints.instance import Instance
from sr.waypoints.scenario import Scenario
from tests.networks import random_demands, random_network


def rounded(network, demands, segments=4, seconds=None):
    instance = Instance(network, network.weights, [demands], Scenario(segments), None)
    return instance.routings(guide.rounded(instance, network, demands, seconds))[0]


@pytest.fixture(scope="module")
def problem():
    network = random_network(2, nodes=50, extra=60, capacity_spread=3)
    return network, random_demands(network, 2)


def test_many_small_demands_come_near_the_bound_before_any_search(problem):
    result = solve(*problem, "waypoints", moves=1)
    ecmp = evaluate(*problem, Weights(problem[0].weights))
    assert result.mlu <= evaluate(*problem, rounded(*problem)).mlu < 1.1 * result.lower_bound
    assert ecmp.mlu > 1.5 * result.lower_bound


@pytest.mark.parametrize("seed", range(6))
def test_policies_keep_their_limit_and_visit_no_stop_twice(seed):
    network, segments = random_network(seed, nodes=20, extra=20, capacity_spread=5), 2 + seed % 3
    routing = rounded(network, random_demands(network, seed), segments)
    assert len(routing)
    for src, dst, via in routing:
        assert len({src, *via, dst}) == len(via) + 2 <= segments + 1


def test_a_path_with_more_corners_than_are_tried_still_gets_its_waypoints():
    # Beside each wide link lies a narrow way of two hops, which ties with it.
    wide = [link for at in range(12) for link in cable(at, at + 1, 1e6, weight=2)]
    ends = [(at + side, 13 + at) for at in range(12) for side in (0, 1)]
    narrow = [link for a, b in ends for link in cable(a, b, 9e5)]
    network = Network(map(str, range(25)), [*wide, *narrow, *cable(0, 12, 1e3)])
    ((src, dst, via),) = rounded(network, Demands.from_pairs(25, [(0, 12, 1e6)]))
    assert (src, dst) == (0, 12)
    assert 1 <= len(via) <= 3


def test_without_time_no_demand_is_rounded(problem):
    assert not len(rounded(*problem, seconds=1e-9))


def test_the_search_goes_on_alone_if_the_optimum_is_refused(problem, monkeypatch):
    def refuse(*given):
        raise InputError("too large")

    monkeypatch.setattr(guide, "rounded", refuse)
    result = solve(*problem, "waypoints", moves=200, bound=False)
    assert len(result.routing)
    assert "no guide from `optimal`: too large" in result.notes[0]
