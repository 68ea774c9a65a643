"""Tell a file's format from its content, and hand it to that format's reader."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Literal

from pathloom.errors import InputError
from pathloom.formats import graphs, grids, lists, repetita, rocketfuel, sndlib, totem
from pathloom.formats.draft import Draft
from pathloom.formats.source import Source
from pathloom.formats.table import read_table
from pathloom.formats.traffic import Traffic
from pathloom.formats.tree import parse_gml, parse_xml

Want = Literal["network", "demands", "either"]


@dataclass
class Content:
    """What a file holds: a network, matrices, or both."""

    format: str
    draft: Draft | None = None
    series: list[Traffic] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.draft and self.draft.traffic:
            self.series = [self.draft.traffic]


def parse(source: Source, want: Want) -> Content:
    """Read a file. `want` settles only what its content cannot: which kind of list a table is."""
    if source.data.startswith(grids.NPY_MAGIC):
        return Content("NumPy", series=grids.read_npy(source))
    if source.data[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError("this is a pickle, which could run code: save it as .npy or CSV")
    head = re.sub(r"(?m)^\s*#.*", "", source.text[:20_000]).lstrip()
    if head.startswith("<"):
        return _xml(source)
    if head.startswith(("{", "[")) or source.suffix == ".json":
        return Content("node-link JSON", graphs.read_node_link(source, graphs.parse_json(source)))
    if re.match(r"(?i)\?SNDlib|(META|NODES)\s*\(", head):
        return Content("SNDlib", sndlib.read_native(source))
    if re.match(r"(?i)NODES[ \t]+\d+\s*$", head.partition("\n")[0]) or source.suffix == ".graph":
        return Content("REPETITA", repetita.read_network(source))
    if re.match(r"(?i)DEMANDS[ \t]+\d+\s+label\s", head) or source.suffix == ".demands":
        return Content("REPETITA", series=[repetita.read_demands(source)])
    if re.search(r"(?im)^\s*graph\s*\[", head) or source.suffix == ".gml":
        return Content("GML", graphs.read_gml(source, parse_gml(source)))
    if source.suffix == ".intra":
        return Content("Rocketfuel", rocketfuel.read_network(source))
    if source.suffix == ".hist":
        return Content("hist", series=grids.read_hist(source))
    table = read_table(source)
    if want == "either":
        rates = table.column("rate") is not None and table.column("capacity") is None
        matrix = table.header is None and len(table.rows[-1].cells) >= max(len(table.rows), 4)
        want = "demands" if rates or matrix else "network"
    if want == "network":
        return Content("CSV", lists.read_links(table))
    return Content("CSV", series=lists.read_demands(table))


def _xml(source: Source) -> Content:
    root = parse_xml(source)
    source.line = root.line
    match root.tag.lower():
        case "graphml":
            return Content("GraphML", graphs.read_graphml(source, root))
        case "network":
            return Content("SNDlib XML", sndlib.read_xml(source, root))
        case "domain":
            return Content("TOTEM", totem.read_domain(source, root))
        case "trafficmatrixfile":
            return Content("TOTEM", series=[totem.read_matrix(source, root)])
    raise InputError(f"XML whose root is <{root.tag}> is none of GraphML, SNDlib and TOTEM")
