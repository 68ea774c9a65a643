"""Requested paths in the switches: their numbers, their rules and their traffic.

A path's ingress is changed last when it is added and first when it is removed, so no packet is
sent down a path that is only partly there.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

from controller.compiler import (
    CompiledPath,
    Fabric,
    RequestedPath,
    Selector,
    compile_path,
    path_cookie,
)
from controller.monitor import FlowCounters, Meter
from controller.reconciler import Reconciler, Ticket
from controller.refusals import ConflictError
from controller.rules import Rules
from controller.topology import LinkEnds, Topology
from sr import MAX_PATHS


@dataclass(eq=False)
class InstalledPath:
    """A requested path. While a link of it is gone it is not ``up``, and has no rules."""

    id: str
    ends: tuple[LinkEnds, ...]
    hops: tuple[str, ...]
    request: RequestedPath
    compiled: CompiledPath
    ticket: Ticket
    up: bool = True
    meter: Meter = field(default_factory=Meter)

    @property
    def segments(self) -> tuple[int, ...]:
        """The labels that steer it."""
        return tuple(self.compiled.segments)

    @property
    def encoding(self) -> str:
        """``sr-mpls``, or ``per-hop`` where labels would not fit a link's MTU."""
        return self.compiled.encoding

    def transit_part(self) -> dict[Hashable, Rules]:
        """Give the rules beyond the ingress, as a part for the reconciler."""
        return self._part(at_ingress=False)

    def ingress_part(self) -> dict[Hashable, Rules]:
        """Give the rules that send traffic into the path, as a part for the reconciler."""
        return self._part(at_ingress=True)

    def _part(self, *, at_ingress: bool) -> dict[Hashable, Rules]:
        rules = {
            dpid: rules
            for dpid, rules in self.compiled.rules.items()
            if self.up and (dpid == self.compiled.ingress) == at_ingress
        }
        return {("path", self.request.number, at_ingress): rules}


class PathTable:
    """The requested paths, by id. Adding or removing one costs nothing for the others."""

    def __init__(self, reconciler: Reconciler) -> None:
        self._reconciler = reconciler
        self._by_id: dict[str, InstalledPath] = {}
        self._by_cookie: dict[int, InstalledPath] = {}
        self._entering: Counter[int] = Counter()
        self._rates_bps: Mapping[str, float] | None = None
        self._next_number = 0
        self._freed: deque[int] = deque()

    def __len__(self) -> int:
        return len(self._by_id)

    def __iter__(self) -> Iterator[InstalledPath]:
        return iter(self._by_id.values())

    def get(self, path_id: str) -> InstalledPath | None:
        """Look a path up."""
        return self._by_id.get(path_id)

    def ingresses(self) -> list[int]:
        """List the switches at which some path begins."""
        return list(+self._entering)

    def plan(
        self,
        path_id: str,
        topology: Topology,
        fabric: Fabric,
        links: Iterable[int],
        selector: Selector,
    ) -> InstalledPath:
        """Compile a path as `put` would install it next, and change nothing."""
        if not self._freed and self._next_number >= MAX_PATHS:
            raise ConflictError(f"all {MAX_PATHS} path numbers are in use")
        number = self._freed[0] if self._freed else self._next_number
        links = tuple(links)
        request = RequestedPath(number, selector, topology.hops(links))
        ends = tuple(topology.ends[link] for link in links)
        dpids = [end.src_dpid for end in ends[:1]] + [end.dst_dpid for end in ends]
        hops = tuple(topology.network.names[topology.node_of(dpid)] for dpid in dpids)
        compiled = compile_path(fabric, request)
        return InstalledPath(path_id, ends, hops, request, compiled, self._reconciler.new_ticket())

    def put(self, path: InstalledPath) -> None:
        """Install the path just planned. One with the same id goes once this one is in."""
        if self._freed:
            self._freed.popleft()
        else:
            self._next_number += 1
        if replaced := self._unlist(path.id):
            path.ticket.then(lambda _: self._withdraw(replaced))
        self._by_id[path.id] = self._by_cookie[path_cookie(path.request.number)] = path
        self._entering.update(end.src_dpid for end in path.ends[:1])

        def open_ingress(transit: Ticket) -> None:
            if self._by_id.get(path.id) is not path:
                path.ticket.finish("the path was removed while it was being installed")
            elif not path.up:
                path.ticket.finish("a link of the path went down")
            elif transit.error:
                path.ticket.finish(transit.error)
            else:
                ingress = self._reconciler.desire(path.ingress_part())
                ingress.then(lambda _: path.ticket.finish(ingress.error))

        self._reconciler.desire(path.transit_part()).then(open_ingress)

    def remove(self, path_id: str) -> Ticket:
        """Remove a path, if there is one."""
        path = self._unlist(path_id)
        return self._withdraw(path) if path else self._reconciler.desire({})

    def recompile(self, topology: Topology, fabric: Fabric) -> None:
        """Follow a change of topology, which may move labels' routes, or break or mend paths."""
        parts: dict[Hashable, Rules] = {}
        for path in self:
            # A cable plugged in elsewhere leaves from the same port but is another link.
            path.up = all(end in topology.link_index for end in path.ends)
            if path.up:
                path.compiled = compile_path(fabric, path.request)
            parts |= path.transit_part()
            if path.ticket.done:
                parts |= path.ingress_part()
            else:
                path.ticket.then(partial(self._refresh_ingress, path))
        self._reconciler.desire(parts)

    def counted(self, counters: Iterable[FlowCounters]) -> None:
        """Take the byte counters of a switch's ingress rules."""
        for counter in counters:
            if path := self._by_cookie.get(counter.cookie):
                path.meter.read(counter.age_s, counter.byte_count)
        self._rates_bps = None

    def rates_bps(self) -> Mapping[str, float]:
        """Give each path's traffic at the last reading. A path not yet read may be absent."""
        if self._rates_bps is None:
            self._rates_bps = {path.id: 8 * path.meter.per_second() for path in self if path.up}
        return self._rates_bps

    def _refresh_ingress(self, path: InstalledPath, installed: Ticket) -> None:
        if self._by_id.get(path.id) is path and not (installed.error and path.up):
            self._reconciler.desire(path.ingress_part())

    def _unlist(self, path_id: str) -> InstalledPath | None:
        if path := self._by_id.pop(path_id, None):
            del self._by_cookie[path_cookie(path.request.number)]
            self._entering.subtract(end.src_dpid for end in path.ends[:1])
        return path

    def _withdraw(self, path: InstalledPath) -> Ticket:
        path.up = False
        ticket = self._reconciler.new_ticket()

        def clear_transit(ingress: Ticket) -> None:
            transit = self._reconciler.desire(path.transit_part())
            self._freed.append(path.request.number)
            transit.then(lambda _: ticket.finish(ingress.error or transit.error))

        self._reconciler.desire(path.ingress_part()).then(clear_transit)
        return ticket
