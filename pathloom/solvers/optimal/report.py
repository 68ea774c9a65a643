"""What an operator wants to know of a solution, beyond its MLU."""

from __future__ import annotations

from typing import Any

import numpy as np

from pathloom.arrays import Floats
from pathloom.network import Network
from pathloom.solvers.optimal.pool import census, path_costs
from pathloom.solvers.optimal.state import State

_NAMED = 4
_LEAST_PRICE = 0.05


def describe(state: State, network: Network, shortest: Floats, moved: bool) -> dict[str, Any]:
    """The `details` of a result. `moved` says whether there is a routing to count changes from."""
    busy = state.pool.rate_bps > 0
    count = census(state.graph, state.pool)
    mean, longest = path_costs(state.graph, state.pool, state.graph.length)
    details: dict[str, Any] = {
        "demands_off_shortest_path": int(np.count_nonzero((longest > shortest) & busy)),
        "demands_split": int(np.count_nonzero((count.paths > 1) & busy)),
    }
    if moved:
        details["demands_moved"] = int(np.count_nonzero(count.moved & busy))
    details["path_stretch"] = state.total(mean) / state.total(shortest) if busy.any() else 1.0
    links = _bottlenecks(state)
    if links:
        more = f", and {len(links) - _NAMED} more" if len(links) > _NAMED else ""
        details["bottlenecks"] = ", ".join(network.link_name(i) for i, _ in links[:_NAMED]) + more
    details["bottleneck_links"] = [
        {"link": link, "name": network.link_name(link), "weight": weight} for link, weight in links
    ]
    details["effort"] = {"rounds": state.rounds, "linear_programs": state.programs}
    return details


def _bottlenecks(state: State) -> list[tuple[int, float]]:
    """The links that the proof rests on, each with its part of the price of all capacity."""
    weight = state.prices * state.graph.capacity_bps
    dear = state.prices > _LEAST_PRICE * state.prices.max(initial=0.0)
    links = np.flatnonzero(dear | (weight > _LEAST_PRICE * weight.max(initial=0.0)))
    links = links[np.argsort(-weight[links], kind="stable")]
    return list(zip(links.tolist(), weight[links].tolist(), strict=True))
