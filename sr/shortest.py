"""Shortest-path next hops, which node labels and default routes both follow."""

from __future__ import annotations

from collections.abc import Sequence

import networkx as nx

from pathloom import Network


class ShortestLinks:
    """The links on shortest paths to each node, worked out when first asked for.

    It is plain Python so that a controller never waits for a kernel to compile.
    """

    def __init__(self, network: Network, weights: Sequence[int]) -> None:
        self._size = len(network.nodes)
        self._links = [(k.src, k.dst, w) for k, w in zip(network.links, weights, strict=True)]
        self._backwards: nx.MultiDiGraph[int] = nx.MultiDiGraph()
        self._backwards.add_nodes_from(range(self._size))
        self._backwards.add_weighted_edges_from((dst, src, w) for src, dst, w in self._links)
        self._known: dict[int, list[list[int]]] = {}

    def toward(self, target: int) -> Sequence[Sequence[int]]:
        """For each node, the links that begin a shortest path to ``target``, in link order."""
        if target not in self._known:
            distance = nx.single_source_dijkstra_path_length(self._backwards, target)
            links: list[list[int]] = [[] for _ in range(self._size)]
            for link, (src, dst, weight) in enumerate(self._links):
                if dst in distance and distance[src] == distance[dst] + weight:
                    links[src].append(link)
            self._known[target] = links
        return self._known[target]
