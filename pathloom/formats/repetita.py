"""REPETITA's `.graph` and `.demands` files: counted tables, in kbit/s and microseconds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from pathloom.demands import Demands
from pathloom.errors import InputError
from pathloom.network import Link, Network, Node

Row = TypeVar("Row")
Lines = Iterator[tuple[int, list[str]]]


def read_network(path: Path, text: str) -> Network:
    """Parse a `.graph` file."""
    lines = _lines(text)
    nodes = _table(
        path, lines, "NODES", 3, lambda f: Node(f[0], position=(float(f[1]), float(f[2])))
    )

    def link(fields: list[str]) -> Link:
        ends = _node(fields[1], len(nodes)), _node(fields[2], len(nodes))
        return Link(*ends, float(fields[4]) * 1e3, float(fields[5]) * 1e-6, int(fields[3]))

    return Network(nodes, _table(path, lines, "EDGES", 6, link), path.stem)


def read_demands(path: Path, text: str, network: Network) -> Demands:
    """Parse a `.demands` file."""
    count = len(network.nodes)

    def demand(fields: list[str]) -> tuple[int, int, float]:
        if not 0 <= float(fields[3]) < math.inf:
            raise InputError(f"a demand must be finite and not negative, not {fields[3]}")
        return _node(fields[1], count), _node(fields[2], count), float(fields[3]) * 1e3

    return Demands.from_pairs(count, _table(path, _lines(text), "DEMANDS", 4, demand))


def _lines(text: str) -> Lines:
    return ((n, line.split()) for n, line in enumerate(text.splitlines(), 1) if line.strip())


def _node(field: str, count: int) -> int:
    if not 0 <= int(field) < count:
        raise InputError(f"unknown node {field}: the nodes are numbered 0 to {count - 1}")
    return int(field)


def _table(
    path: Path, lines: Lines, title: str, width: int, parse: Callable[[list[str]], Row]
) -> list[Row]:
    number = 1
    try:
        number, fields = next(lines)
        if len(fields) != 2 or fields[0].upper() != title:
            raise InputError(f"expected '{title}' and a count")
        count = int(fields[1])
        next(lines)
        rows = []
        for _ in range(count):
            number, fields = next(lines)
            if len(fields) != width:
                raise InputError(f"expected {width} fields, found {len(fields)}")
            rows.append(parse(fields))
    except StopIteration:
        raise InputError(f"{path}, line {number}: the file ends within {title}") from None
    except ValueError as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    return rows
