"""CSV and its kin: link lists, demand lists and demand matrices."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pathloom.errors import InputError
from pathloom.formats.draft import Draft
from pathloom.formats.fields import field_of
from pathloom.formats.source import Source
from pathloom.formats.table import Row, Table
from pathloom.formats.traffic import Traffic, folded

_NOTHING = ("", "-", "–", "—")
_LINK_COLUMNS = ["src", "dst", "capacity", "delay", "weight"]


def read_links(table: Table) -> Draft:
    """A row per link or cable. With no header: source, destination, capacity, delay, weight."""
    source = table.source
    if table.header is None:
        first = table.rows[0]
        if any(len(cell) > 1 and field_of(cell) for cell in first.cells):
            source.line = first.line
            raise InputError("the header needs one column named 'source' and one named 'target'")
        table.header = _LINK_COLUMNS[: max(_width(row) for row in table.rows)]
        source.note(f"the link list has no header: read as {', '.join(table.header)}")
    header = table.header
    meanings = [("capacity", "rate"), ("delay",), ("weight",), ("reliability",)]
    figures = [at for names in meanings if (at := table.column(*names)) is not None]
    if ignored := [name for name in header if name and not field_of(name)]:
        source.note(f"ignored the columns {', '.join(map(repr, ignored))}")
    draft = Draft(source, table.numbers(figures))
    spelling: dict[str, str] = {}
    for cells, *ends in _records(table, figures):
        for name in ends:
            if folded(name) not in spelling:
                spelling[folded(name)] = name
                draft.add_node(folded(name), name)
            elif spelling[folded(name)] != name:
                source.note(f"{name!r} was taken for {spelling[folded(name)]!r}")
        edge = draft.add_edge(folded(ends[0]), folded(ends[1]), both_ways=False)
        draft.describe(edge, {header[at]: cells[at] for at in figures if cells[at] not in _NOTHING})
    if not _directed(draft):
        for edge in draft.edges:
            edge.both_ways = True
    return draft


def _directed(draft: Draft) -> bool:
    source = draft.source
    if source.reading.directed is not None:
        return source.reading.directed
    edges = [edge for edge in draft.edges if edge.src != edge.dst]
    pairs = Counter((edge.src, edge.dst) for edge in edges)
    returning = [edge for edge in edges if (edge.dst, edge.src) in pairs]
    if not returning:
        source.note("each row was read as a cable, with a link each way (set --directed)")
    elif len(returning) == len(edges):
        source.note("each row was read as one direction, as all have a row back (set --undirected)")
    else:
        source.line = returning[-1].line
        raise InputError(
            "this row is the reverse of an earlier one, yet other rows have none: "
            "set --directed if a row is one direction, or --undirected if it is a cable"
        )
    return bool(returning)


def _records(table: Table, needed: list[int]) -> Iterator[tuple[list[str], str, str]]:
    """Each row's cells, source and destination, with the current line kept up to date."""
    src, dst, header = table.column("src"), table.column("dst"), table.header
    assert src is not None
    assert dst is not None
    assert header is not None
    for row in table.rows:
        table.source.line = row.line
        if len(row.cells) <= max(src, dst, *needed):
            raise InputError(f"the row is cut off: {len(row.cells)} of {len(header)} fields")
        if _width(row) > len(header):
            raise InputError(
                f"the row has {_width(row)} fields and the header {len(header)}: "
                f"quote any name or number that holds {table.delimiter!r}"
            )
        if not (row.cells[src] and row.cells[dst]):
            raise InputError("the row lacks a source or a destination")
        yield row.cells, row.cells[src], row.cells[dst]


def _width(row: Row) -> int:
    return max(at for at, cell in enumerate(row.cells) if cell) + 1


def read_demands(table: Table) -> list[Traffic]:
    """A list of source, destination and rate, or a matrix. A time column makes a list a series."""
    if table.header is None:
        if matrix := _matrix(table):
            return [matrix]
        if any(_width(row) != 3 for row in table.rows):
            table.source.line = next(row.line for row in table.rows if _width(row) != 3)
            raise InputError(
                "expected a square matrix, or columns for source, destination and rate"
            )
        table.header = ["src", "dst", "rate"]
    rate, time = table.column("rate", "capacity"), table.column("time")
    if rate is None:
        raise InputError("no column is named as the rate: call it 'rate' or 'demand'")
    field, numbers = field_of(table.header[rate]), table.numbers([rate])
    series: dict[str, Traffic] = {}
    for cells, src, dst in _records(table, [rate, time or 0]):
        traffic = series.setdefault("" if time is None else cells[time], Traffic(table.source))
        traffic.add(src, dst, cells[rate], numbers, field.unit if field else None)
    if not series:
        raise InputError("the file has a header and no demands")
    return list(series.values())


def _matrix(table: Table) -> Traffic | None:
    """A square of rates, with names above it, or above and beside it, or with neither."""
    source, (top, *below) = table.source, table.rows
    count = len(below)
    names = top.cells[: _width(top)][-count:] if count else []
    corner = top.cells[0] if _width(top) > count else ""
    beside = [row.cells[0] for row in below]
    labelled = not corner[:1].isdigit() and len(set(names)) == count > 1
    if labelled and set(map(folded, names)) == set(map(folded, beside)):
        return _named_matrix(table, below, beside, names, 1, corner)
    if labelled and _width(top) == count and all(len(row.cells) >= count for row in below):
        texts = all(not _is_number(name) for name in names)
        if texts or (count != 3 and names == [str(at) for at in range(count)]):
            return _named_matrix(table, below, names, names, 0, "")
    size = count + 1
    cells = [cell for row in table.rows for cell in row.cells[:size]]
    if max(map(_width, table.rows)) > size or not all(map(_is_number, cells)):
        if labelled and _width(top) > 3:
            source.line = top.line
            raise InputError("the matrix must be square, with the same names on rows and columns")
        return None
    if len(cells) < size * size:
        return None
    numbers = table.numbers(list(range(size)))
    grid = np.zeros((size, size))
    for at, row in enumerate(table.rows):
        source.line = row.line
        for column, cell in enumerate(row.cells[:size]):
            if cell not in _NOTHING:
                grid[at, column] = numbers.plain(cell, "demand")
    # Three rows of three numbers may as well be a list, which a matrix's empty diagonal rules out.
    return None if size == 3 and grid.diagonal().any() else grid_traffic(source, grid, top.line)


def _named_matrix(
    table: Table, rows: list[Row], senders: list[str], receivers: list[str], skip: int, corner: str
) -> Traffic:
    traffic = Traffic(table.source)
    numbers = table.numbers(list(range(skip, skip + len(receivers))))
    field = field_of(corner)
    for src, row in zip(senders, rows, strict=True):
        table.source.line = row.line
        cells = row.cells[skip:]
        if len(cells) < len(receivers) or any(cells[len(receivers) :]):
            raise InputError(f"expected {len(receivers)} rates, found {len(cells)}")
        for dst, cell in zip(receivers, cells, strict=False):
            rate = "0" if cell in _NOTHING else cell
            traffic.add(src, dst, rate, numbers, field.unit if field else None)
    return traffic


def _is_number(cell: str) -> bool:
    return cell in _NOTHING or bool(re.fullmatch(r"(?i)[-+\d.,'\se]*\d\.?|-?nan|-?inf", cell))


def grid_traffic(source: Source, grid: np.ndarray, line: int) -> Traffic:
    """A matrix in the network's node order, refused if a value is negative or not finite."""
    source.line = line
    bad = np.argwhere(~(np.isfinite(grid) & (grid >= 0)))
    if len(bad):
        row, column = bad[0]
        raise InputError(
            f"the demand in row {row + 1}, column {column + 1} of the matrix must be finite "
            f"and not negative, not {grid[row, column]}"
        )
    return Traffic(source, grid=grid, line=line)
