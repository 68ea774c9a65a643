import networkx as nx
import pytest

from pathloom import Link, Network
from sr import Detours
from sr.stacks import check_path
from tests.networks import random_network


@pytest.mark.parametrize("seed", range(6))
def test_a_detour_is_the_shortest_way_round_and_exists_if_any_does(seed):
    network = random_network(seed, nodes=10, extra=seed * 2, max_weight=3)
    detours = Detours(network)
    for avoid in (set(), {seed, 9}):
        for index, link in enumerate(network.links):
            graph = nx.MultiDiGraph()
            graph.add_nodes_from(range(10))
            graph.add_weighted_edges_from(
                (k.src, k.dst, k.weight) for i, k in enumerate(network.links) if i != index
            )
            graph.remove_nodes_from(avoid - {link.src, link.dst})
            way = detours.around(index, avoid)
            assert bool(way) == nx.has_path(graph, link.src, link.dst)
            if way:
                check_path(network, way)
                steps = [network.links[step] for step in way]
                assert (steps[0].src, steps[-1].dst) == (link.src, link.dst)
                assert index not in way
                assert not avoid & {step.dst for step in steps[:-1]}
                shortest = nx.dijkstra_path_length(graph, link.src, link.dst)
                assert sum(step.weight for step in steps) == shortest


def test_a_detour_prefers_room_for_labels_to_length():
    network = Network("abc", [Link(*ends, 1e6) for ends in [(0, 1), (0, 1), (0, 2), (2, 1)]])
    assert Detours(network, [3, 0, 3, 3]).around(0) == (2, 3)
    assert Detours(network, [3, 0, 0, 3]).around(0) == (1,)
