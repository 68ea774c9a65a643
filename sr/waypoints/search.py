"""The schedule of the search: epochs of rounds, in two lanes.

An epoch goes from a gentle measure of the loads to the sorted vector itself. The first ones start
from the first routing. Most later ones keep the highest loads of the best routing as they are, and
work on those beneath. After each round, one lane takes over the other's gains.
"""

from __future__ import annotations

import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np

from pathloom.algorithm import Progress, silent
from pathloom.model.arrays import Floats
from pathloom.model.balance import compare_loads, hot_threshold
from sr.waypoints.compiled import Int32s
from sr.waypoints.instance import Instance
from sr.waypoints.lanes import Worker
from sr.waypoints.moves import Manner
from sr.waypoints.state import Measure

_FIRST_EPOCH = 60
"""Moves for each demand and step."""
_GROWTH = 1.1
_ANNEALED = 0.65
"""The part of an epoch that goes by a sum of powers, from the 8th to the 128th."""
_GUIDED = 0.75
"""The stage at which the search goes on from a guide. A gentler measure would undo its work."""
_GUARDED_RANKS = 40
_POLISH = 0.1
"""The last part of the effort, in which the best routing only gets better."""
_ROUNDS = 40
_LONGEST_ROUND_S = 0.25
_SAY_EVERY_S = 10.0


class Effort(NamedTuple):
    """The search ends at the first of these limits. With neither, it chooses the `moves`."""

    seconds: float | None = None
    moves: int | None = None


class Found(NamedTuple):
    """The best `paths`, the `utilization` of each cell under them, and how the search went."""

    paths: Int32s
    utilization: Floats
    moves: int
    interrupted: bool
    notes: list[str]


def run(
    instance: Instance,
    effort: Effort,
    seed: int,
    balance_above: float,
    toll: float = 0.0,
    start: Int32s | None = None,
    progress: Progress = silent,
    guide: Int32s | None = None,
) -> Found:
    """Search from the paths `start`, or else from no waypoints. The answer is never worse.

    `toll` is the price of a policy, as `Measure` has it. The paths `guide` take the place of the
    start if they are better.
    """
    with ThreadPoolExecutor(1) as thread:
        search = _Search(instance, effort, seed, balance_above, toll, thread, progress)
        return search.run(start, guide)


class _Search:
    def __init__(
        self,
        instance: Instance,
        effort: Effort,
        seed: int,
        balance_above: float,
        toll: float,
        thread: ThreadPoolExecutor,
        progress: Progress,
    ) -> None:
        self.began = self.said = time.perf_counter()
        self.instance, self.thread, self.progress = instance, thread, progress
        self.balance_above, self.toll = balance_above, toll
        self.random = np.random.default_rng(seed)
        other = thread.submit(Worker, instance, (seed, 1))
        self.lanes = Worker(instance, (seed, 0)), other.result()
        demands, steps = instance.task.rate_bps.shape
        nodes = instance.tables.row.shape[1]
        self.deadline = math.inf
        if effort.seconds is not None:
            # Simplifying and writing out take about as long as loading the lanes did.
            reserve = min(time.perf_counter() - self.began, effort.seconds / 4)
            self.deadline = self.began + effort.seconds - reserve
        usual = min(200 * demands, 500 * nodes) * min(steps, 10)
        self.most_moves = effort.moves or (usual if effort.seconds is None else math.inf)
        self.patience = 2000 * demands * steps * nodes
        self.moves = self.last_gain = self.rounds = 0
        self.moves_per_s = 1e4
        self.best = self.lanes[0].snapshot()

    def run(self, start: Int32s | None, guide: Int32s | None) -> Found:
        if start is not None:
            self._become(start)
            self._note_best()
        interrupted, notes = False, [*self.instance.notes]
        try:
            if self.instance.plain.shape[2] > 3 and self.best.utilization.any():
                self._epochs(guide)
                if not self.moves:
                    notes.append("the time ran out before the search began: allow more seconds")
        except KeyboardInterrupt:
            interrupted = True
            notes.append("the search was interrupted: this is the best that it had found")
        # An interrupt may have left a lane half changed.
        lane = self.lanes[0] if not interrupted else Worker(self.instance, (0, 0))
        lane.become(self.best.paths)
        lane.simplify(self.balance_above)
        return Found(*lane.snapshot(), self.moves, interrupted, notes)

    def _spent(self) -> float:
        """The part of the effort that is used up."""
        now = time.perf_counter()
        if now >= self.deadline:
            return 1.0
        return max((now - self.began) / (self.deadline - self.began), self.moves / self.most_moves)

    def _epochs(self, guide: Int32s | None) -> None:
        first, length = self.best.paths, _FIRST_EPOCH * self.instance.task.rate_bps.size + 1000.0
        skipped = _GUIDED if guide is not None and self._takes(guide) else 0.0
        # A long first epoch would have little to show if it were interrupted.
        if self.most_moves > 1e6 and self.deadline - self.began > 10:
            self._epoch(length / 10, 0.03, math.inf, skipped)
        self._epoch(length, 1.0, math.inf, skipped)
        length /= 2
        while self._goes_on(1 - _POLISH):
            length *= _GROWTH
            draw, vector = self.random.random(), np.sort(self.best.utilization)[::-1]
            rank = int(min(_GUARDED_RANKS, len(vector)) ** self.random.random()) - 1
            self._become(first if draw < 0.1 else self.best.paths)
            self._epoch(length, 1 - _POLISH, math.inf if draw < 0.25 else vector[rank] * (1 - 1e-9))
        self._become(self.best.paths)
        while self._goes_on(1.0):
            self._round(1.0, math.inf, length / _ROUNDS, _POLISH)

    def _takes(self, paths: Int32s) -> bool:
        """Go on from `paths` if they are the best so far, and say whether they were."""
        earlier, began = self.best, time.perf_counter()
        self._become(paths)
        self._note_best()
        self._become(self.best.paths)
        # Simplifying so many policies at the end takes about as long as this did.
        now = time.perf_counter()
        self.deadline = max(self.deadline - (now - began), min(self.deadline, now))
        return self.best is not earlier

    def _goes_on(self, end: float) -> bool:
        return self._spent() < end and self.moves - self.last_gain < self.patience

    def _epoch(self, length: float, end: float, ceiling: float, skipped: float = 0.0) -> None:
        """Search for `length` moves, or until the part `end` of the effort is spent."""
        begin, moves = self._spent(), self.moves
        while begin < end:
            stage = max((self.moves - moves) / length, (self._spent() - begin) / (end - begin))
            if stage >= 1:
                break
            stage = skipped + (1 - skipped) * stage / _ANNEALED
            self._round(stage, ceiling, length / _ROUNDS, end - begin)

    def _round(self, stage: float, ceiling: float, length: float, part: float) -> None:
        """Both lanes search, and then share one state. From `stage` 1, only true gains are kept."""
        first, second = self.lanes
        mlu = float(first.state.utilization.max())
        # Even for the MLU alone, the links just under it have to make room.
        floor = min(hot_threshold(mlu, self.balance_above), 0.9 * mlu)
        measure = Measure(floor, float(ceiling), int(3 + 5 * stage) * (stage < 1), self.toll, mlu)
        # Chance moves would mostly add policies, so there are none where policies have a price.
        temperature = 0.0 if self.toll else 0.15 * max(1 - stage, 0.0)
        manner = Manner(measure, temperature, turns=0.5 + 2.5 * min(stage, 1.0))
        began = time.perf_counter()
        length = min(length, self.most_moves * part / _ROUNDS)
        if self.deadline < math.inf:
            seconds = min((self.deadline - self.began) * part / _ROUNDS, _LONGEST_ROUND_S)
            length = min(length, self.moves_per_s * min(seconds, self.deadline - began))
        each = int(max(min(length / 2, 20_000), 16))
        if numba.config.NUMBA_NUM_THREADS > 1:
            other = self.thread.submit(second.improve, manner, each)
            first.improve(manner, each)
            other.result()
        else:
            for lane in self.lanes:
                lane.improve(manner, each)
        self.moves += 2 * each
        self.moves_per_s = 2 * each / (time.perf_counter() - began)
        if compare_loads(second.state.utilization, first.state.utilization, 0) < 0:
            first, second = second, first
        first.learn_from(second, measure)
        self.rounds += 1
        if self.toll and stage < 1 and self.rounds % 4 == 0:
            first.drop_policies(measure)
        second.become(first.state.paths)
        self._note_best()

    def _become(self, paths: Int32s) -> None:
        for lane in self.lanes:
            lane.become(paths)

    def _note_best(self) -> None:
        lane = self.lanes[0]
        if compare_loads(lane.state.utilization, self.best.utilization, self.balance_above) < 0:
            self.best, self.last_gain = lane.snapshot(), self.moves
        if (now := time.perf_counter()) - self.said > _SAY_EVERY_S:
            self.said = now
            self.progress(f"{now - self.began:.0f} s: MLU {self.best.utilization.max():.4f}")
