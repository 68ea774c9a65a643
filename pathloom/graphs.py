"""Conversion between `Network` and networkx graphs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import networkx as nx

from pathloom.errors import InputError
from pathloom.network import Link, Network, Node

_NODE_FIELDS = ("processing_bps", "position")
_LINK_FIELDS = ("capacity_bps", "delay_s", "weight", "reliability")


def from_networkx(graph: nx.Graph[Any], capacity_bps: float) -> Network:
    """See `Network.from_networkx`."""
    index = {node: number for number, node in enumerate(graph)}
    nodes = [
        Node(str(node), **{key: data[key] for key in _NODE_FIELDS if key in data})
        for node, data in graph.nodes(data=True)
    ]
    edges = list(graph.edges(data=True))
    if all("index" in data for _, _, data in edges):
        # networkx groups edges by node; routings refer to links by their original index.
        edges.sort(key=lambda edge: edge[2]["index"])
    links = []
    for a, b, data in edges:
        fields = {"capacity_bps": capacity_bps} | {k: data[k] for k in _LINK_FIELDS if k in data}
        try:
            link = Link(index[a], index[b], **fields)  # type: ignore[arg-type]
        except (InputError, TypeError) as error:
            raise InputError(f"edge from {a!r} to {b!r}: {error}") from None
        links.append(link)
        if not graph.is_directed():
            links.append(replace(link, src=link.dst, dst=link.src))
    assumed = sum("capacity_bps" not in data for _, _, data in edges)
    notes = [f"{assumed} edges have no capacity_bps; assumed {capacity_bps:g}"] if assumed else []
    return Network(nodes, links, str(graph.name), notes=notes)


def to_networkx(network: Network) -> nx.MultiDiGraph[str]:
    """See `Network.to_networkx`."""
    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph(name=network.name)
    for node in network.nodes:
        graph.add_node(node.name, **{key: getattr(node, key) for key in _NODE_FIELDS})
    for index, link in enumerate(network.links):
        fields = {key: getattr(link, key) for key in _LINK_FIELDS}
        graph.add_edge(
            network.names[link.src], network.names[link.dst], index, index=index, **fields
        )
    return graph
