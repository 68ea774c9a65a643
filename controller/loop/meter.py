"""The traffic matrix, from the counter that each ingress switch keeps for each egress."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.compiler import Table, counted_egress
from controller.core import Core
from controller.monitor import FlowCounters
from controller.topology import Topology
from pathloom.arrays import Floats

# The frameworks decode about 10,000 counters a second, and 100 switches have that many.
COUNTERS_PER_S = 1000


class _Reading(NamedTuple):
    age_s: float
    byte_count: int
    rate_bps: float | None


def _next_reading(last: _Reading | None, counter: FlowCounters) -> _Reading:
    rate_bps = last.rate_bps if last else None
    # A counter or an age that ran backwards was reset. What passed meanwhile is unknown, so the
    # last rate stands for one more round.
    if last and counter.age_s > last.age_s and counter.byte_count >= last.byte_count:
        rate_bps = 8 * (counter.byte_count - last.byte_count) / (counter.age_s - last.age_s)
    return _Reading(counter.age_s, counter.byte_count, rate_bps)


class TrafficMeter:
    """Reads the switches in rounds. A round takes one poll, or several on a large network."""

    def __init__(self, core: Core) -> None:
        self._core = core
        # Under the core's lock.
        self._rows: dict[int, dict[int, _Reading]] = {}
        self._unread: deque[int] = deque()
        self._awaited: set[int] = set()
        self._answered: threading.Event = core.runtime.event()
        self._is_news = False
        core.switches.on_flow_counters.append(self._counted)

    def poll(self) -> bool:
        """Read the next switches, and tell whether that ends a round with rates. Blocks."""
        core, interval_s = self._core, self._core.settings.poll_interval_s
        with core.lock:
            topology = core.topology()
            batch = max(1, int(COUNTERS_PER_S * interval_s) // max(len(topology.dpids) - 1, 1))
            if not self._unread:
                self._begin_round(topology, batch)
            dpids = [self._unread.popleft() for _ in range(min(batch, len(self._unread)))]
            channels = list(filter(None, map(core.switches.channel, dpids)))
            self._awaited = {channel.dpid for channel in channels}
            answered = self._answered = core.runtime.event()
            for channel in channels:
                channel.count_flows(Table.COUNT)
        if channels:
            answered.wait(interval_s / 2)
        with core.lock:
            if self._unread or not self._is_news:
                return False
            self._is_news = False
            return True

    def matrix_bps(self, topology: Topology) -> Floats:
        """Give each pair's rate between its last two readings, or 0 if it has not had two."""
        node = {dpid: index for index, dpid in enumerate(topology.dpids)}
        matrix = np.zeros((len(node), len(node)))
        with self._core.lock:
            rows = list(self._rows.items())
        for ingress, row in rows:
            for egress, reading in row.items():
                if reading.rate_bps and ingress in node and egress in node:
                    matrix[node[ingress], node[egress]] = reading.rate_bps
        return matrix

    def _begin_round(self, topology: Topology, batch: int) -> None:
        dpids = list(topology.dpids)
        if len(dpids) > batch:
            switches = self._core.switches
            edges = switches.discovery.edge_ports()
            busy = {dpid for dpid, port in edges if switches.monitor.received_bps(dpid, port)}
            dpids = [dpid for dpid in dpids if dpid in busy]
            self._is_news |= not dpids
        self._rows = {dpid: self._rows[dpid] for dpid in dpids if dpid in self._rows}
        self._unread.extend(dpids)

    def _counted(self, dpid: int, table: int, counters: Sequence[FlowCounters]) -> None:
        if table != Table.COUNT:
            return
        fabric, last = self._core.fabric, self._rows.get(dpid, {})
        self._rows[dpid] = {
            egress: _next_reading(last.get(egress), counter)
            for counter in counters
            if (egress := counted_egress(fabric, counter.cookie)) is not None
        }
        self._is_news |= bool(last)
        self._awaited.discard(dpid)
        if not self._awaited:
            self._answered.set()
