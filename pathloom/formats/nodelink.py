"""Node-link JSON, the form in which Pathloom writes a network without loss."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any

from pathloom.errors import InputError
from pathloom.network import Link, Network, Node

_LINK_FIELDS = ("capacity_bps", "delay_s", "weight", "reliability")


def write_network(network: Network, path: str | os.PathLike[str]) -> None:
    """Write a file that `read_network` and networkx both read."""
    nodes = []
    for index, node in enumerate(network.nodes):
        entry: dict[str, Any] = {"id": index, "name": node.name}
        if node.position is not None:
            entry["pos"] = node.position
        if node.processing_bps < math.inf:
            entry["processing_bps"] = node.processing_bps
        nodes.append(entry)
    edges = [
        {"source": link.src, "target": link.dst} | {k: getattr(link, k) for k in _LINK_FIELDS}
        for link in network.links
    ]
    graph = {"name": network.name, "format": 1}
    data = {"directed": True, "multigraph": True, "graph": graph, "nodes": nodes, "edges": edges}
    Path(path).write_text(json.dumps(data, indent=1, default=lambda number: number.item()))


def read_network(path: Path, text: str) -> Network:
    """Parse what `write_network` wrote."""
    try:
        data = json.loads(text)
        nodes = [
            Node(n["name"], n.get("processing_bps", math.inf), tuple(n.get("pos", ())) or None)
            for n in data["nodes"]
        ]
        links = [
            Link(e["source"], e["target"], *(e[k] for k in _LINK_FIELDS)) for e in data["edges"]
        ]
        return Network(nodes, links, data["graph"]["name"])
    except KeyError as error:
        raise InputError(f"{path}: the field {error} is missing") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: {error}") from None
