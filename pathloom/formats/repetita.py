"""REPETITA's `.graph` and `.demands` files: counted tables, in kbit/s and microseconds."""

from __future__ import annotations

from collections.abc import Iterator

from pathloom.errors import InputError
from pathloom.formats.draft import Draft
from pathloom.formats.numbers import Numbers
from pathloom.formats.source import Source
from pathloom.formats.traffic import Traffic

_RATE_BPS = 1e3
_DELAY_S = 1e-6


def read_network(source: Source) -> Draft:
    """A `.graph` file."""
    draft = Draft(source)
    draft.unit_bps = _RATE_BPS
    lines, numbers = source.lines(), draft.numbers
    for index, (label, x, y) in enumerate(_table(lines, "NODES", 3)):
        draft.add_node(str(index), label, (numbers.plain(x, "x"), numbers.plain(y, "y")))
    for _, src, dst, weight, rate, delay in _table(lines, "EDGES", 6):
        edge = draft.add_edge(src, dst, both_ways=False)
        edge.weight = numbers.plain(weight, "weight")
        edge.capacity_bps = numbers.rate(rate, "capacity", lambda: _RATE_BPS)
        edge.delay_s = numbers.time(delay, "delay", lambda: _DELAY_S)
    _require_end(lines, "EDGES")
    return draft


def read_demands(source: Source) -> Traffic:
    """A `.demands` file."""
    traffic, numbers, lines = Traffic(source, by_index=True), Numbers(source), source.lines()
    for _, src, dst, rate in _table(lines, "DEMANDS", 4):
        traffic.add(src, dst, rate, numbers, _RATE_BPS)
    _require_end(lines, "DEMANDS")
    return traffic


def _table(lines: Iterator[str], title: str, width: int) -> Iterator[list[str]]:
    heading = next(lines, None)
    if heading is None:
        raise InputError(f"the file is cut off before {title}")
    word, _, count = " ".join(heading.split()).partition(" ")
    if word.upper() != title or not (count.isdecimal() and len(count) < 12):
        raise InputError(f"expected '{title}' and a count, found {heading[:40]!r}")
    next(lines, None)
    for done in range(int(count)):
        text = next(lines, None)
        if text is None:
            raise InputError(f"the file is cut off after {done} of {count} {title}")
        # Only a label may hold spaces.
        fields = text.rsplit(None, width - 1) if title == "NODES" else text.split()
        if len(fields) != width:
            raise InputError(f"expected {width} fields in {title}, found {len(fields)}")
        yield fields


def _require_end(lines: Iterator[str], title: str) -> None:
    if next(lines, None) is not None:
        raise InputError(f"there are more rows than {title} counts")
