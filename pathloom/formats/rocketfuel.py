"""Rocketfuel's inferred weights and latencies: rows of `from to value`, one per direction."""

from __future__ import annotations

from collections.abc import Iterator

from pathloom.errors import InputError
from pathloom.formats.draft import Draft
from pathloom.formats.numbers import Numbers
from pathloom.formats.source import Source


def read_network(source: Source) -> Draft:
    """Either file of a pair. The other one adds its figures if it lies in the same folder."""
    own, other = "weights", "latencies"
    if other in source.path.name.lower():
        own, other = other, own
    draft = Draft(source)
    values: dict[str, dict[tuple[str, str], float]] = {own: {}, other: {}}
    sibling = source.path.with_name(source.path.name.replace(own, other))
    if sibling != source.path and sibling.is_file():
        with (beside := Source(sibling, source.reading)).blamed():
            values[other] = {(src, dst): value for src, dst, value in _rows(beside)}
        source.note(f"{other} were read from {sibling.name}")
    for src, dst, value in _rows(source):
        values[own][src, dst] = value
        for key in (src, dst):
            if key not in draft.ids:
                draft.add_node(key, key.replace("+", " "))
        edge = draft.add_edge(src, dst, both_ways=False)
        edge.weight = values["weights"].get((src, dst))
        if (src, dst) in values["latencies"]:
            edge.delay_s = values["latencies"][src, dst] / 1e3
    return draft


def _rows(source: Source) -> Iterator[tuple[str, str, float]]:
    numbers = Numbers(source)
    for text in source.lines():
        fields = text.split()
        if len(fields) != 3:
            raise InputError(f"expected two routers and a value, found {len(fields)} fields")
        yield fields[0], fields[1], numbers.plain(fields[2], "value")
