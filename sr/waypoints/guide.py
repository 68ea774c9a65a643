"""A first routing for the search: the paths of `optimal`, rounded to waypoints.

All traffic starts on those paths. From the largest demand down, each is taken off them and given
the cheapest waypoints that lie along them, so that later demands make up for earlier ones. Loads
are in units of the optimum's MLU, and a link costs more if the proof of that MLU rests on it.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from pathloom.algorithm import Problem
from pathloom.model.arrays import Floats, Ints
from pathloom.model.compiled import kernel
from pathloom.model.demands import Demands
from pathloom.model.network import Network
from pathloom.model.routing import Paths
from pathloom.solvers import optimal
from sr.waypoints.compiled import Int32s, inner_kernel
from sr.waypoints.instance import Instance
from sr.waypoints.tables import LINK, WAYS, Tables, Trail, empty_trail, follow

_GAP = 0.01
_SQUARINGS = 6
_DEAREST = 4.0
"""The link with the highest price in the proof costs this many times as much as one with none."""
_TOLL = 0.1
"""A policy must save this much."""
_MOST_STOPS = 8
"""So many nodes of a path, with its two ends, are tried as stops."""
_BATCH = 2048


class _Optimum(NamedTuple):
    """The paths of `optimal`, and the loads as the rounding has left them so far."""

    first: Ints
    """For each demand of the instance, where its paths begin in `order`."""
    end: Ints
    order: Ints
    rate_bps: Floats
    offsets: Ints
    links: Ints
    level: Floats
    per_bps: Floats
    price: Floats


def rounded(
    instance: Instance, network: Network, demands: Demands, seconds: float | None = None
) -> Int32s:
    """Paths for an `instance` of one step. Demands that `seconds` leave no time for get none."""
    deadline = time.perf_counter() + (seconds or math.inf)
    settings = optimal.Settings(gap=_GAP, balance_above=1)
    found = optimal.solver.route(Problem(network, demands, settings, seconds and seconds / 2))
    flows, paths, count = found.routing, instance.plain.copy(), len(network.nodes)
    assert isinstance(flows, Paths)
    rate_bps = demands.between(flows.src, flows.dst) * flows.share
    by_hop = np.repeat(rate_bps, np.diff(flows.offsets))
    utilization = np.bincount(flows.links, by_hop, len(network.links)) / network.capacity_bps
    if not (mlu := utilization.max(initial=0.0)):
        return paths
    weight = np.zeros(len(network.links))
    for row in found.details["bottleneck_links"]:
        weight[row["link"]] = row["weight"]
    keys, wanted = flows.src * count + flows.dst, instance.src * count + instance.dst
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    optimum = _Optimum(
        first=np.searchsorted(keys, wanted, "left"),
        end=np.searchsorted(keys, wanted, "right"),
        order=order,
        rate_bps=rate_bps,
        offsets=np.array(flows.offsets),
        links=np.array(flows.links),
        level=utilization / mlu,
        per_bps=instance.task.per_bps / mlu,
        price=1 + (_DEAREST - 1) * weight / (weight.max() or 1.0),
    )
    trail = empty_trail(instance.tables)
    for first in range(0, len(paths), _BATCH):
        if time.perf_counter() < deadline:
            _round(instance.tables, trail, optimum, paths, first, min(first + _BATCH, len(paths)))
    return paths


@inner_kernel
def _rise(optimum: _Optimum, link: int, rate_bps: float) -> float:
    """What more traffic adds to the cost of a link."""
    old = min(max(optimum.level[link], 0.01), 100.0)
    new = min(max(optimum.level[link] + rate_bps * optimum.per_bps[link], 0.01), 100.0)
    for _ in range(_SQUARINGS):
        old, new = old * old, new * new
    return float(optimum.price[link] * (new - old))


@inner_kernel
def _cost(tables: Tables, trail: Trail, optimum: _Optimum, path: Int32s, rate_bps: float) -> float:
    total = 0.0
    for link in trail.links[: follow(tables, 0, path, trail)]:
        total += _rise(optimum, link, rate_bps * trail.share[link])
    return total


@inner_kernel
def _corners(tables: Tables, route: Ints, stops: Int32s) -> int:
    """Write to `stops` where `route` ceases to be a shortest path, or the only one, and its ends.

    They go from the last to the first. Return their number.
    """
    count = 1
    stops[0] = tied = sole = tables.head[route[-1]]
    for link in route[::-1]:
        node, onward = tables.tail[link], tables.head[link]
        row, is_shortest = tables.row[0, tied, node], False
        for way in range(tables.hops[row, WAYS]):
            is_shortest |= tables.hops[row + way, LINK] == link
        row = tables.row[0, sole, node]
        is_sole = tables.hops[row, WAYS] == 1 and tables.hops[row, LINK] == link
        tied, sole = tied if is_shortest else onward, sole if is_sole else onward
        if not (is_shortest and is_sole) and stops[count - 1] != onward:
            stops[count] = onward
            count += 1
    stops[count] = tables.tail[route[0]]
    count += 1
    if count > _MOST_STOPS:
        for place in range(_MOST_STOPS):
            stops[place] = stops[place * (count - 1) // (_MOST_STOPS - 1)]
    return min(count, _MOST_STOPS)


@kernel
def _round(
    tables: Tables, trail: Trail, optimum: _Optimum, paths: Int32s, first: int, end: int
) -> None:
    most = paths.shape[2] - 2
    stops, segment = np.empty(len(tables.tail) + 2, np.int32), np.empty(3, np.int32)
    least = np.empty((most + 1, _MOST_STOPS))
    onward = np.empty((most + 1, _MOST_STOPS), np.int64)
    segment[2] = -1
    for demand in range(first, end):
        path, rate_bps = paths[demand, 0], 0.0
        flows = optimum.order[optimum.first[demand] : optimum.end[demand]]
        if not len(flows):
            continue
        for flow in flows:
            rate_bps += optimum.rate_bps[flow]
            for link in optimum.links[optimum.offsets[flow] : optimum.offsets[flow + 1]]:
                optimum.level[link] -= optimum.rate_bps[flow] * optimum.per_bps[link]
        best = _cost(tables, trail, optimum, path, rate_bps) - _TOLL
        for flow in flows:
            route = optimum.links[optimum.offsets[flow] : optimum.offsets[flow + 1]]
            count = _corners(tables, route, stops) if best > 0 else 0
            if count <= 2:
                continue
            # least[segments, place] is the cost from that stop to the destination.
            least[:] = np.inf
            least[0, 0] = 0.0
            for near in range(count - 1):
                for far in range(near + 1, count):
                    segment[0], segment[1] = stops[far], stops[near]
                    cost = _cost(tables, trail, optimum, segment, rate_bps) + _TOLL / 100
                    for used in range(most):
                        if least[used, near] + cost < least[used + 1, far]:
                            least[used + 1, far] = least[used, near] + cost
                            onward[used + 1, far] = near
            for segments in range(2, most + 1):
                if least[segments, count - 1] < best:
                    best, place = least[segments, count - 1], count - 1
                    path[1:] = -1
                    for used in range(segments):
                        place = onward[segments - used, place]
                        path[used + 1] = stops[place]
        for link in trail.links[: follow(tables, 0, path, trail)]:
            optimum.level[link] += rate_bps * trail.share[link] * optimum.per_bps[link]
