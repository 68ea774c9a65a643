"""Sequential link-reversal routing (Xiao et al., Neural Packet Routing, 2020, Algorithm 1).

Each node has a prime value, and a packet moves only to a neighbour with a lower one. Among those,
it takes the port with the least secondary value. A node with no lower neighbour raises its value
above them all, and writes that in the packet's header. Whatever the values, the packet arrives.

Every port must have a port back. Nothing here knows where the values come from.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

# Beyond this, adding 1 could be lost to rounding, and a reversal would then reverse nothing.
_LIMIT = 1e12


class Port(NamedTuple):
    """A working link, and the neighbour at its far end."""

    link: int
    neighbour: int


class Values(NamedTuple):
    """For one packet id: a prime value per node, and a secondary value per link."""

    prime: Sequence[float]
    secondary: Sequence[float]


class Header(NamedTuple):
    """The raised prime values by node, and how many reversals there have been."""

    raised: tuple[tuple[int, float], ...] = ()
    reversals: int = 0


class Walk(NamedTuple):
    """The links that a packet took. It did not arrive only if its destination is unreachable."""

    links: tuple[int, ...]
    reversals: int
    arrived: bool


def most_reversals(node_count: int) -> int:
    """A node k hops from the destination reverses at most k times, so more means it is cut off."""
    return node_count * (node_count - 1) // 2


def step(
    node: int, ports: Sequence[Port], values: Values, header: Header
) -> tuple[Port, Header] | None:
    """The port and the header with which a packet leaves `node`, or None for "unreachable"."""
    raised = dict(header.raised)

    def height(other: int) -> tuple[float, int]:
        return (raised[other] if other in raised else _tame(values.prime[other])), other

    own = height(node)
    lower = [port for port in ports if height(port.neighbour) < own]
    if not lower:
        if not ports or header.reversals >= most_reversals(len(values.prime)):
            return None
        raised[node] = max(height(port.neighbour)[0] for port in ports) + 1
        header = Header(tuple(sorted(raised.items())), header.reversals + 1)
        lower = list(ports)
    return min(lower, key=lambda p: (_tame(values.secondary[p.link]), p.neighbour, p.link)), header


def _tame(value: float) -> float:
    return _LIMIT if math.isnan(value) else min(max(value, -_LIMIT), _LIMIT)


def walk(ports: Sequence[Sequence[Port]], src: int, dst: int, values: Values) -> Walk:
    """Follow one packet, given each node's ports. It may visit a node more than once.

    >>> line = [[Port(0, 1)], [Port(1, 0), Port(2, 2)], [Port(3, 1)]]
    >>> walk(line, 0, 2, Values(prime=[0, 1, 2], secondary=[0, 0, 0, 0]))
    Walk(links=(0, 1, 0, 2), reversals=3, arrived=True)
    """
    node, header, links = src, Header(), []
    while node != dst and (taken := step(node, ports[node], values, header)):
        port, header = taken
        links.append(port.link)
        node = port.neighbour
    return Walk(tuple(links), header.reversals, node == dst)


def without_cycles(links: Sequence[int], src: int, far_end: Sequence[int]) -> tuple[int, ...]:
    """The simple path left of a walk when each return to a node cuts out what lay between."""
    path: list[int] = []
    nodes = [src]
    for link in links:
        if far_end[link] in nodes:
            back = nodes.index(far_end[link])
            del path[back:], nodes[back + 1 :]
        else:
            path.append(link)
            nodes.append(far_end[link])
    return tuple(path)
