"""OSPF costs and segment-routing policies, in one FRR configuration file for each router.

A node's name appears as it is only in comments, escaped and cut short. File names and host names
are made from its letters and digits.
"""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pathloom.errors import InputError
from pathloom.export import standalone as blank
from pathloom.export.interfaces import check_interfaces, default_interfaces
from pathloom.export.policies import MOST_HASHED_LABELS, numbered, policy_stops, static_routes
from pathloom.export.policies import loopback as loopback
from pathloom.files import write_atomically
from pathloom.model.arrays import Ints
from pathloom.model.demands import Demands
from pathloom.model.ecmp import MAX_OSPF_COST
from pathloom.model.evaluation import check
from pathloom.model.network import Network
from pathloom.model.routing import Routing, Waypoints, Weights

EXPORT_FORMAT = 1
REMOVALS = "remove"
_LONGEST_NAME = 60


def frr_configs(
    network: Network,
    routing: Routing,
    interfaces: Sequence[str] | None = None,
    *,
    standalone: bool = False,
) -> dict[str, str]:
    """The configuration of each router of `network` by file name, in the order of the nodes.

    `routing` gives weights or waypoints, and `interfaces` the name of each link's interface.

    It is for routers that run OSPF already. Weights set every cost and nothing else. Waypoints add
    each head end's policies, and set only the costs that differ from the network's. With
    `standalone` it is complete, with addresses, for routers that have no other configuration.
    """
    routing = _for_routers(network, routing)
    has_policies = isinstance(routing, Waypoints)
    links = _recosted(network, routing) if has_policies and not standalone else None
    costs = _costs(network, routing.weights, links)
    interfaces = _checked(network, interfaces)
    policies = _policies(network, routing, standalone)
    configs = {}
    for node, host in enumerate(host_names(network)):
        lines = _heading("Segment routing" if has_policies else "OSPF costs", network, node)
        if standalone:
            lines += blank.preamble(node, host)
        for link in filter(costs.__contains__, network.out_links(node)):
            more = blank.interface(network, link, has_policies) if standalone else []
            lines += _interface(network, link, interfaces[link], costs[link], more)
        if standalone:
            lines += blank.ospf(node, has_policies)
        configs[f"{host}.conf"] = "\n".join([*lines, *policies[node]]) + "\n"
    return configs


def frr_removals(
    network: Network,
    routing: Waypoints,
    interfaces: Sequence[str] | None = None,
    *,
    standalone: bool = False,
) -> dict[str, str]:
    """The commands that take away the policies of `routing`, and put back `network`'s own costs.

    `interfaces`, `standalone` and the file names are those of `frr_configs`.
    """
    _for_routers(network, routing)
    costs = _costs(network, network.weights, _recosted(network, routing))
    interfaces = _checked(network, interfaces)
    policies = _policies(network, routing, standalone, verb="no ")
    removals = {}
    for node, host in enumerate(host_names(network)):
        lines = _heading("Removal of the segment routing", network, node) + policies[node]
        for link in filter(costs.__contains__, network.out_links(node)):
            lines += _interface(network, link, interfaces[link], costs[link])
        removals[f"{host}.conf"] = "\n".join(lines) + "\n"
    return removals


def frr_steps(
    network: Network, steps: Iterable[tuple[Waypoints, Collection[int]]]
) -> Iterator[tuple[dict[str, str], dict[str, str]]]:
    """The commands that lead `network` into each of `steps`, and those that remove its policies.

    A step is a routing on the network's own weights, with the links that are down meanwhile. The
    first step starts from no policies. The file names are those of `frr_configs`.
    """
    routers, nodes = _with_sids(network), range(len(network.nodes))
    earlier: dict[tuple[int, int], _Policy] = {}
    for number, (whole, down) in enumerate(steps):
        if _recosted(network, _for_routers(network, whole)):
            raise InputError(f"step {number} changes OSPF costs, and only policies may change")
        if lone := [link for link in down if network.reverse[link] not in down]:
            raise InputError(
                f"step {number} takes down {network.link_name(lone[0])} but not its opposite, "
                "and OSPF would lose both: take down both directions"
            )
        working = routers.without_links(down)
        routing = Waypoints.of(working.weights, whole)
        later, removals = _described(working, routing), frr_removals(working, routing)
        lines = [_heading(f"Step {number}", network, node) for node in nodes]
        for pair in [*sorted(earlier.keys() - later.keys()), *later]:
            old, new = earlier.get(pair), later.get(pair)
            if old != new:
                lines[pair[0]] += (old.lines("no ") if old else []) + (new.lines() if new else [])
        texts = ("\n".join(own) + "\n" for own in lines)
        yield dict(zip(removals, texts, strict=True)), removals
        earlier = later


def frr_notes(
    network: Network, routing: Routing, interfaces: Sequence[str] | None, standalone: bool
) -> list[str]:
    """What `frr_configs` assumes, and where routers may not do as the model does.

    `network`, `routing`, `interfaces` and `standalone` are the same.
    """
    notes = []
    names_links = standalone or not isinstance(routing, Waypoints) or _recosted(network, routing)
    if interfaces is None and names_links:
        notes.append("interfaces are eth1, eth2, ... in link order (set --interfaces)")
    if not isinstance(routing, Waypoints):
        return notes
    if not (standalone or _has_sids(network)):
        notes.append(
            "the network has no SIDs: assumed those of --standalone and of `lab --routers frr` "
            "(for your own routers, give their TE database as the network)"
        )
    elif not standalone and (lacking := [n.name for n in network.nodes if n.sid is None]):
        notes.append(
            f"{len(lacking)} routers have no SID, such as {lacking[0]}: traffic that crosses them "
            "has no label, so a head end on its way steers it too, which the loads do not include"
        )
    policies = policy_stops(routing)
    if pinned := sum((src, stops[0]) in policies for (src, _), stops in policies.items()):
        notes.append(
            f"{pinned} policies name their next hops, since their head end steers its traffic for "
            "their first waypoint too: export again when the topology or a cost changes"
        )
    if deep := sum(len(stops) > MOST_HASHED_LABELS for stops in policies.values()):
        notes.append(
            f"{deep} policies have more than {MOST_HASHED_LABELS} segments, and Linux does not "
            "split traffic under more labels than that: their first segments may take one path"
        )
    return notes


def write_frr(
    folder: str | os.PathLike[str],
    configs: Mapping[str, str],
    removals: Mapping[str, str] | None = None,
) -> list[str]:
    """Write the `configs` of `frr_configs` into `folder`, and `removals` into its folder `remove`.

    Only files of an earlier export are overwritten. Its removals may still be needed, so those that
    differ are moved aside. The result has a note if they were.
    """
    files = {Path(folder, name): text for name, text in configs.items()}
    undoing = {Path(folder, REMOVALS, name): text for name, text in (removals or {}).items()}
    notes = []
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for path in files | undoing:
            if path.exists() and b"! Exported by Pathloom" not in path.read_bytes():
                raise InputError(f"{path} is there already and is no export: choose another folder")
        if any(p.exists() and p.read_bytes() != text.encode() for p, text in undoing.items()):
            names = (Path(folder, f"{REMOVALS}-{number}") for number in count(1))
            aside = Path(folder, REMOVALS).rename(next(name for name in names if not name.exists()))
            notes.append(f"if the earlier export is on the routers, first apply {aside}")
        if undoing:
            Path(folder, REMOVALS).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
    for path, text in (undoing | files).items():
        write_atomically(path, text.encode())
    return notes


def _for_routers(network: Network, routing: Routing) -> Weights | Waypoints:
    if not isinstance(routing, Weights | Waypoints):
        raise InputError(
            f"OSPF takes link weights or waypoints, and this routing is {routing.kind}: "
            "export it as CSV or JSON, or use an algorithm such as weight-search or waypoints"
        )
    if len(routing.weights) != len(network.links):
        raise InputError(f"there are {len(routing.weights)} weights for {len(network.links)} links")
    if isinstance(routing, Waypoints):
        if routing.is_fractional:
            raise InputError("OSPF costs are whole numbers, and this routing's weights are not")
        check(network, Demands.from_pairs(len(network.nodes), []), routing)
    if len(lone := np.flatnonzero(network.reverse < 0)):
        raise InputError(
            f"the link {network.link_name(lone[0])} has no opposite, "
            "and OSPF uses only links that work both ways"
        )
    return routing


def _recosted(network: Network, routing: Weights | Waypoints) -> list[int]:
    return np.flatnonzero(routing.weights != network.weights).tolist()


def _costs(network: Network, weights: Ints, links: Sequence[int] | None) -> dict[int, int]:
    """The cost of each of `links`, or else of all."""
    costs = {link: int(weights[link]) for link in (range(len(weights)) if links is None else links)}
    for link, cost in costs.items():
        if not 1 <= cost <= MAX_OSPF_COST:
            raise InputError(
                f"the link {network.link_name(link)} has weight {cost}, "
                f"but an OSPF cost is from 1 to {MAX_OSPF_COST}"
            )
    return costs


def _checked(network: Network, interfaces: Sequence[str] | None) -> Sequence[str]:
    interfaces = interfaces or default_interfaces(network)
    check_interfaces(network, interfaces)
    return interfaces


def _has_sids(network: Network) -> bool:
    return any(node.sid for node in network.nodes)


def _with_sids(network: Network, standalone: bool = False) -> Network:
    return network if _has_sids(network) and not standalone else numbered(network)


def _policies(
    network: Network, routing: Routing, standalone: bool, verb: str = ""
) -> list[list[str]]:
    """The lines of each router's policies, with `verb` before each command."""
    lines: list[list[str]] = [[] for _ in network.nodes]
    if isinstance(routing, Waypoints):
        for (src, _), policy in _described(_with_sids(network, standalone), routing).items():
            lines[src] += policy.lines(verb)
    return lines


class _Policy(NamedTuple):
    remarks: list[str]
    routes: list[str]

    def lines(self, verb: str = "") -> list[str]:
        return [*self.remarks, *(verb + route for route in self.routes)]


def _described(routers: Network, routing: Waypoints) -> dict[tuple[int, int], _Policy]:
    stops, policies = policy_stops(routing), {}
    for pair, routes in static_routes(routers, routing).items():
        *via, dst = (_quoted(routers.names[stop]) for stop in stops[pair])
        policies[pair] = _Policy([f"! To {dst}", *(f"!  by way of {name}" for name in via)], routes)
    return policies


def _heading(what: str, network: Network, node: int) -> list[str]:
    name = _quoted(network.names[node])
    return [f"! {what} of {name}", f"! Exported by Pathloom, format {EXPORT_FORMAT}"]


def _interface(
    network: Network, link: int, name: str, cost: int, settings: Sequence[str] = ()
) -> list[str]:
    remark = f"! Link {link}, to {_quoted(network.names[network.dst[link]])}"
    return [remark, f"interface {name}", *settings, f" ip ospf cost {cost}", "exit"]


def _quoted(name: str) -> str:
    # FRR reads a very long line in pieces, and would take the later ones for commands.
    return ascii(name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}...")


def host_names(network: Network) -> list[str]:
    """Names that differ even where file names ignore letter case."""
    hosts, taken = [], set()
    for node, name in enumerate(network.names):
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        host = re.sub(r"[^A-Za-z0-9]+", "-", letters)[: _LONGEST_NAME - 10].strip("-") or "router"
        while host.lower() in taken:
            host += f"-{node}"
        taken.add(host.lower())
        hosts.append(host)
    return hosts
