"""Delimited text as spreadsheets and people save it, cut into rows of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from pathloom.errors import InputError
from pathloom.formats.fields import field_of
from pathloom.formats.numbers import Numbers
from pathloom.formats.source import Source

_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 40


class Row(NamedTuple):
    """The cells of one row, trimmed."""

    line: int
    cells: list[str]


@dataclass
class Table:
    """The rows that hold data. `header` is there if it names a source and a destination."""

    source: Source
    rows: list[Row]
    header: list[str] | None
    delimiter: str

    def column(self, *meanings: str) -> int | None:
        """The column with the first of these meanings that the header has."""
        fields = [field_of(name) for name in self.header or ()]
        for meaning in meanings:
            found = [at for at, field in enumerate(fields) if field and field.meaning == meaning]
            if len(found) > 1 and self.header:
                names = " and ".join(repr(self.header[at]) for at in found)
                raise InputError(f"the columns {names} both give the {meaning}: rename one")
            if found:
                return found[0]
        return None

    def numbers(self, columns: list[int]) -> Numbers:
        """A reader for these columns, which has seen how they write fractions."""
        cells = (row.cells[at] for row in self.rows for at in columns if at < len(row.cells))
        return Numbers(self.source, cells, point_in_doubt=self.delimiter == ";")


def read_table(source: Source) -> Table:
    """Find the delimiter and the header. Drop titles, comments, and blank rows and columns."""
    text = source.text
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text, delimiter = text[declared.end() - 1 :], declared[1]
    else:
        sample = "\n".join(re.findall(r"(?m)^.*\w.*$", text[:200_000])[:_SAMPLE_LINES])
        delimiter = max(_DELIMITERS, key=lambda mark: _fit(_split(source, sample, mark, False)))
    rows = _split(source, text, delimiter, True)
    source.line = 0
    header = next((row for row in rows[:_SAMPLE_LINES] if _is_header(row.cells)), None)
    rows = [row for row in rows if row is header or not _is_comment(row, header)]
    if header:
        body = [row for row in rows[rows.index(header) + 1 :] if row.cells != header.cells]
        source.line = header.line
        return Table(source, body, header.cells, delimiter)
    while rows and sum(map(bool, rows[0].cells)) < 2:
        del rows[0]
    if not rows:
        raise InputError("the format is not one that Pathloom reads")
    indent = min(next(at for at, cell in enumerate(row.cells) if cell) for row in rows)
    return Table(source, [Row(row.line, row.cells[indent:]) for row in rows], None, delimiter)


def _split(source: Source, text: str, delimiter: str, strict: bool) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            trimmed = [cell.strip(" \t\n\xa0\u200b") for cell in cells]
            if any(trimmed):
                rows.append(Row(reader.line_num, trimmed))
    except csv.Error as error:
        if strict:
            source.line = reader.line_num
            raise InputError(f"the table is malformed ({error})") from None
    return rows


def _is_header(cells: list[str]) -> bool:
    meanings = [field.meaning for field in map(field_of, cells) if field]
    # Nodes are often called a and b, so a row with a number in it is data, as is one of letters.
    plain = not any(cell[:1].isdigit() for cell in cells)
    telling = any(len(cell) > 1 and field_of(cell) for cell in cells)
    return meanings.count("src") == meanings.count("dst") == 1 and plain and telling


def _is_comment(row: Row, header: Row | None) -> bool:
    return row.cells[0].startswith("#") and (header is None or len(row.cells) < len(header.cells))


def _fit(rows: list[Row]) -> tuple[bool, float]:
    """How well a delimiter cut the rows: a header tells most, then rows of one width."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    alike = max(widths.values(), default=0) / max(len(rows), 1)
    return any(_is_header(row.cells) for row in rows), round(alike * 2) / 2
