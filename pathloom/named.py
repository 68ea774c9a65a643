"""Networks that need no file: two diamonds, fat trees, and the TopoHub collection."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import topohub

from pathloom.demands import Demands
from pathloom.errors import InputError, suggestion
from pathloom.network import DEFAULT_CAPACITY_BPS, Link, Network, Node, cable
from pathloom.units import format_rate

NAMES = ("abilene", "geant", "nsfnet", "diamond", "diamond-uneven", "fattree:4")
FIBRE_KM_PER_S = 200_000.0
_TOPOHUB_KEYS = {"abilene": "sndlib/abilene", "geant": "sndlib/geant", "nsfnet": "sndlib/nobel-us"}
_MAX_FAT_TREE = 32


def named_network(name: str, capacity_bps: float | None = None) -> Network:
    """The network of this name or TopoHub key. `capacity_bps` is for links that have none."""
    key = name.lower()
    if key == "diamond":
        return _diamond(key, (1.5e6, 0.050), (1.5e6, 0.050))
    if key == "diamond-uneven":
        return _diamond(key, (2e6, 0.035), (1e6, 0.065))
    if key.partition(":")[0] == "fattree":
        ports = key.partition(":")[2] or "4"
        if not ports.isdecimal():
            raise InputError(f"{name}: write a fat tree as fattree:4")
        return fat_tree(int(ports), capacity_bps or DEFAULT_CAPACITY_BPS)
    hub_key = _TOPOHUB_KEYS.get(key, name)
    if re.fullmatch(r"\w+(/[\w-]+)+", hub_key):
        try:
            data = topohub.get(hub_key)
        except KeyError:
            pass
        else:
            return _from_topohub(name, hub_key, data, capacity_bps)
    hint = suggestion(name, NAMES) or (
        f"; the names are {', '.join(NAMES)} and TopoHub keys such as sndlib/germany50"
    )
    raise InputError(f"{name}: no such file or named network{hint}")


def _diamond(name: str, upper: tuple[float, float], lower: tuple[float, float]) -> Network:
    """The MA-AC paper's test bed, from each side's (capacity_bps, delay_s)."""
    places = [(0.0, 0.0), (1.0, 1.0), (1.0, -1.0), (2.0, 0.0)]
    nodes = [Node(f"s{index + 1}", position=place) for index, place in enumerate(places)]
    links = [*cable(0, 1, *upper), *cable(0, 2, *lower), *cable(1, 3, *upper), *cable(2, 3, *lower)]
    return Network(nodes, links, name, demands=Demands.from_pairs(4, [(0, 3, 3.6e6)]))


def fat_tree(ports: int, capacity_bps: float = DEFAULT_CAPACITY_BPS) -> Network:
    """The switches of a three-level fat tree: edge first, then aggregation, then core."""
    if ports % 2 or not 2 <= ports <= _MAX_FAT_TREE:
        raise InputError(f"fattree:{ports}: the port count must be even, 2 to {_MAX_FAT_TREE}")
    half = ports // 2
    row = ports * half
    nodes = [Node(f"edge{i + 1}", position=(i, 0.0)) for i in range(row)]
    nodes += [Node(f"agg{i + 1}", position=(i, row / 4)) for i in range(row)]
    nodes += [Node(f"core{i + 1}", position=(2 * i + 0.5, row / 2)) for i in range(half * half)]
    links: list[Link] = []
    for middle in range(row):
        pod, place = divmod(middle, half)
        for other in range(half):
            links += cable(pod * half + other, row + middle, capacity_bps)
            links += cable(row + middle, 2 * row + place * half + other, capacity_bps)
    return Network(nodes, links, f"fattree:{ports}")


def _from_topohub(name: str, key: str, data: dict[str, Any], capacity_bps: float | None) -> Network:
    index = {str(node["id"]): number for number, node in enumerate(data["nodes"])}
    labels = [str(node.get("name") or node["id"]) for node in data["nodes"]]
    uses = Counter(labels)
    nodes = [
        Node(label if uses[label] == 1 else f"{label} {node['id']}", position=tuple(node["pos"]))
        for label, node in zip(labels, data["nodes"], strict=True)
    ]
    assumed = capacity_bps or DEFAULT_CAPACITY_BPS
    abilene = key == "sndlib/abilene"
    links: list[Link] = []
    for edge in data["edges"]:
        a, b = index[str(edge["source"])], index[str(edge["target"])]
        capacity, weight = _abilene_cable(labels[a], labels[b]) if abilene else (assumed, 1)
        links += cable(a, b, capacity, edge["dist"] / FIBRE_KM_PER_S, weight)
    notes = []
    if not abilene and capacity_bps is None:
        notes.append(f"{name} has no capacities: assumed {format_rate(assumed)} (set --capacity)")
    published = [
        (index[str(src)], index[str(dst)], value)
        for src, row in data["graph"].get("demands", {}).items()
        for dst, value in row.items()
    ]
    network = Network(nodes, links, name, notes=notes)
    if not published:
        return network
    from pathloom.generators import scale_to_ecmp

    # TopoHub gives demands no unit, so only their proportions mean anything.
    matrix = scale_to_ecmp(network, Demands.from_pairs(len(nodes), published), 1.0).matrix_bps
    note = "the published demands have no unit: scaled so that ECMP just fills the busiest link"
    return Network(nodes, links, name, demands=Demands(matrix, notes=[note]), notes=notes)


def _abilene_cable(a: str, b: str) -> tuple[float, int]:
    """SNDlib's installed capacity, which TopoHub leaves out, and OSPF's default weight for it."""
    return (2.48e9, 4) if {a, b} == {"ATLAng", "IPLSng"} else (9.92e9, 1)
