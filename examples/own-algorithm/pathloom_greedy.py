"""Place demands largest first, each on the path that is cheapest given those before it."""

from dataclasses import dataclass

import networkx as nx
import numpy as np

from pathloom import Algorithm, Path, Paths, Problem, setting


@dataclass(frozen=True)
class Settings:
    power: float = setting(4.0, "How steeply a link's price rises with its utilisation.")


def route(problem: Problem) -> Paths:
    network, names = problem.network, problem.network.names
    graph = network.to_networkx()  # Its edge keys are link indices.
    load_bps, paths = np.zeros(len(network.links)), []
    for src, dst, rate_bps in sorted(
        zip(*problem.demands.pairs(), strict=True), key=lambda d: -d[2]
    ):
        if not nx.has_path(graph, names[src], names[dst]):
            continue
        price = ((load_bps + rate_bps) / network.capacity_bps) ** problem.settings.power
        nx.set_edge_attributes(graph, {edge: price[edge[2]] for edge in graph.edges}, "price")
        hops = nx.shortest_path(graph, names[src], names[dst], "price")
        links = [min(graph[a][b], key=price.__getitem__) for a, b in nx.utils.pairwise(hops)]
        load_bps[links] += rate_bps
        paths.append(Path(src, dst, 1.0, tuple(links)))
    return Paths.of(paths)


ALGORITHM = Algorithm(route, "Largest demand first, on its cheapest path", Settings)
