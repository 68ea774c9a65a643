"""Route a whole traffic matrix, one unsplit path for each demand."""

from __future__ import annotations

import math
import time
from itertools import pairwise

import numpy as np

from pathloom import Demands, Network, Path, Paths, Problem, Solution
from pathloom.arrays import Floats, Ints, floats
from pathloom.bounds import price_bound
from pathloom.shortest import distances, reachable
from pathloom.solving import warm_problem
from rl.rlsr.constraints import open_task
from rl.rlsr.learner import Learner
from rl.rlsr.placement import Batch, Prices, place
from rl.rlsr.request import LinkState, Qos, Request
from rl.rlsr.sarsa import new_walk
from rl.rlsr.settings import Settings
from rl.rlsr.training import DOUBT

BATCH = 1024
"""Demands placed between two looks at the clock."""
FIRST_POWER = 4.0
POWERS = (4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0)
"""One round re-places every demand at each of these, from sharing load to shaving the peak."""
HOP_COST = 0.01
"""Beside a price of about 1 on the busiest link, this keeps paths from wandering."""
PATIENCE = 20
IDLE_ROUNDS = 20
IDLE_DEMANDS = 10_000
"""Without a time budget, stop once rounds that gain less than `TOLERANCE` reach either count.

A few large demands get stuck easily and are cheap to retry; many small ones are neither.
"""
TOLERANCE = 1e-3


def route(problem: Problem) -> Solution:
    """Learn a path for every demand that has one."""
    deadline = time.perf_counter() + (problem.seconds or math.inf)
    routable = Demands(problem.demands.matrix_bps * reachable(problem.network))
    if not len(routable):
        return _solution(Paths.of([]), episodes=0, fallbacks=0)
    settings = problem.settings or Settings()
    method = _one_by_one if settings.faithful else _largest_first
    return method(problem, routable, settings, deadline)


def warm() -> None:
    """Compile or load the kernels of both methods."""
    for faithful in (False, True):
        route(Problem(*warm_problem(), Settings(faithful=faithful, rounds=1)))


def _one_by_one(
    problem: Problem, demands: Demands, settings: Settings, deadline: float
) -> Solution:
    """The paper's load balancing (section 5.1): each demand once, in order, by utilisation."""
    network = problem.network
    learner = Learner(network, settings, problem.seed)
    qos = Qos(intensity=0, utilization=1)
    hops = distances(network, np.ones(len(network.links)))
    load_bps = np.zeros(len(network.links))
    paths, episodes, fallbacks, late = [], 0, 0, 0
    for src, dst, rate_bps in zip(*(column.tolist() for column in demands.pairs()), strict=True):
        if time.perf_counter() < deadline:
            request = Request(src, dst, rate_bps, qos, may_overload=True)
            found = learner.find(request, LinkState(load_bps))
            links = found.links
            episodes += found.episodes
            fallbacks += found.fallback is not None
        else:
            links = _fewest_hops(network, hops, src, dst)
            late += 1
        load_bps[list(links)] += rate_bps
        paths.append(Path(src, dst, 1.0, links))
    return _solution(Paths.of(paths), episodes, fallbacks + late, late=late)


def _largest_first(
    problem: Problem, demands: Demands, settings: Settings, deadline: float
) -> Solution:
    """Place the demands largest first, then re-place them under ever steeper prices."""
    placer = _Placer(problem.network, demands, settings, problem.seed)
    placer.place_all(deadline)
    best, least_mlu = list(placer.batches), placer.mlu
    bound, rounds, idle = 0.0, 0, 0
    most_idle = math.inf if problem.seconds else min(IDLE_ROUNDS, IDLE_DEMANDS / len(demands))
    while (
        rounds != settings.rounds
        and least_mlu > bound * (1 + TOLERANCE)
        and time.perf_counter() < deadline
        and idle < most_idle
    ):
        before = least_mlu
        for power in POWERS:
            placer.replace_all(power, deadline)
            if placer.mlu <= least_mlu:
                best, least_mlu = list(placer.batches), placer.mlu
            if time.perf_counter() >= deadline:
                break
            bound = max(bound, price_bound(problem.network, demands, placer.slopes(power)))
        rounds += 1
        idle = idle + 1 if least_mlu > before * (1 - TOLERANCE) else 0
        problem.progress(f"round {rounds}: MLU {least_mlu:.4f}")

    lengths = np.concatenate([[0], *(np.diff(batch.start) for batch in best)])
    src, dst, _, _, links, searched = map(np.concatenate, zip(*best, strict=True))
    paths = Paths(src, dst, np.ones(len(src)), np.cumsum(lengths), links)
    return _solution(paths, placer.episodes, int(searched.sum()), rounds=rounds)


class _Placer:
    """The demands in batches, largest first, with the load they make and the tables they share."""

    def __init__(self, network: Network, demands: Demands, settings: Settings, seed: int) -> None:
        nodes, links = len(network.nodes), len(network.links)
        self.network, self.settings = network, settings
        self.rule = settings.rule(nodes, links)
        self.rng = np.random.default_rng(seed)
        self.task, self.walk = open_task(network, [0, 0]), new_walk(nodes)
        self.table = np.zeros((nodes, links))
        self.load_bps = np.zeros(links)
        self.episodes = 0
        self.floor = price_bound(network, demands, 1 / network.capacity_bps)
        src, dst, rate_bps = demands.pairs()
        order = np.argsort(-rate_bps, kind="stable")
        self.batches = [
            _unplaced(src[part], dst[part], rate_bps[part])
            for part in np.split(order, range(BATCH, len(order), BATCH))
        ]

    @property
    def mlu(self) -> float:
        return float((self.load_bps / self.network.capacity_bps).max())

    def slopes(self, power: float) -> Floats:
        """Each link's price for a very small demand, up to a common factor."""
        capacity_bps = self.network.capacity_bps
        return floats(
            (self.load_bps.clip(0) / capacity_bps / self.mlu) ** (power - 1) / capacity_bps
        )

    def place_all(self, deadline: float) -> None:
        """Give every demand a first path. Past the deadline, the first walk to arrive will do."""
        for index in range(len(self.batches)):
            self._place(index, FIRST_POWER, PATIENCE if time.perf_counter() < deadline else 1)
            self._rescue(index)

    def replace_all(self, power: float, deadline: float) -> None:
        """Offer every demand a better path, for as long as there is time."""
        self.table *= DOUBT
        for index in range(len(self.batches)):
            if time.perf_counter() < deadline:
                self._place(index, power, PATIENCE)

    def _place(self, index: int, power: float, patience: int) -> None:
        capacity_bps = self.network.capacity_bps
        peak_bps = capacity_bps * max(self.mlu, self.floor)
        unit_bps = float(peak_bps[np.argmax(self.load_bps / capacity_bps)])
        prices = Prices(self.load_bps, peak_bps, unit_bps, power, HOP_COST)
        # The kernel clears flags in place, and the best routing so far may share this batch.
        batch = self.batches[index]._replace(searched=self.batches[index].searched.copy())
        start, links, episodes = place(
            batch, self.task, self.table, self.walk, prices,
            self.rule, patience, self.settings.global_table, self.rng,
        )  # fmt: skip
        self.batches[index] = batch._replace(start=start, links=links)
        self.episodes += episodes

    def _rescue(self, index: int) -> None:
        """Put the demands for which no episode arrived on their fewest hops, and mark them."""
        batch = self.batches[index]
        missing = np.diff(batch.start) == 0
        if not missing.any():
            return
        hops = distances(self.network, np.ones(len(self.load_bps)))
        paths = [batch.links[a:b] for a, b in pairwise(batch.start)]
        for i in np.flatnonzero(missing):
            paths[i] = np.array(_fewest_hops(self.network, hops, batch.src[i], batch.dst[i]))
            self.load_bps[paths[i]] += batch.rate_bps[i]
        start = np.cumsum([0, *map(len, paths)])
        self.batches[index] = batch._replace(
            start=start, links=np.concatenate(paths), searched=missing
        )


def _unplaced(src: Ints, dst: Ints, rate_bps: Floats) -> Batch:
    start = np.zeros(len(src) + 1, dtype=np.int64)
    return Batch(src, dst, rate_bps, start, start[:0], np.zeros(len(src), dtype=np.bool_))


def _fewest_hops(network: Network, hops: Floats, src: int, dst: int) -> tuple[int, ...]:
    links = []
    while src != dst:
        links.append(min(network.out_links(src), key=lambda out: hops[network.dst[out], dst]))
        src = network.links[links[-1]].dst
    return tuple(links)


def _solution(
    paths: Paths, episodes: int, fallbacks: int, *, late: int = 0, rounds: int = 0
) -> Solution:
    notes = []
    if fallbacks > late:
        notes.append(
            f"rlsr fell back for {fallbacks - late} of {len(paths)} demands, "
            "whose learned walk did not reach the destination"
        )
    if late:
        notes.append(
            f"rlsr ran out of time and fell back on the fewest hops for {late} "
            f"of {len(paths)} demands"
        )
    details = {"episodes": episodes, "fallbacks": fallbacks, "rounds": rounds}
    return Solution(paths, notes=notes, details=details)
