"""The stages of a solve, in order."""

from __future__ import annotations

import math
import time

import numpy as np

from pathloom.algorithm import Problem, Solution
from pathloom.arrays import Bools
from pathloom.errors import InputError, RoutingError
from pathloom.evaluation import as_splits, check
from pathloom.routing import Paths, Routing, Weights
from pathloom.solvers.optimal import start, tidy
from pathloom.solvers.optimal.changes import free_gradually
from pathloom.solvers.optimal.descent import Descent
from pathloom.solvers.optimal.finish import finish
from pathloom.solvers.optimal.pool import FIXED, census, copied, path_costs, to_paths
from pathloom.solvers.optimal.report import describe
from pathloom.solvers.optimal.reroute import reroute
from pathloom.solvers.optimal.rounding import dive, drop_tiny_shares, offenders
from pathloom.solvers.optimal.settings import TINY_SHARE, Settings
from pathloom.solvers.optimal.state import State
from pathloom.solvers.optimal.unfold import unfold

_AIM = 0.7
"""Descent aims at this part of the gap, and leaves the rest for removing tiny shares."""
_RESERVE = 8.0
"""Tidying and writing out take about this many times as long as finding the shortest paths."""


def lower_bound(problem: Problem, gap: float = Settings.gap, deadline: float = math.inf) -> float:
    """The bound alone, for any routing, without the work that only a routing needs."""
    state, _ = start.empty_state(problem, deadline)
    start.take_shortest(state, state.pool.rate_bps > 0)
    state.measure()
    _converge(state, gap * _AIM)
    return state.bound


def route(problem: Problem) -> Solution:
    """Minimise MLU within the limits of the settings, and prove how near the optimum that is."""
    settings: Settings = problem.settings or Settings()
    gap, notes = settings.tolerance, list[str]()
    began, budget = time.perf_counter(), problem.seconds or math.inf
    state, shortest = start.empty_state(problem, math.inf)
    budget = max(budget - _RESERVE * (time.perf_counter() - began), budget / 2)
    state.deadline = began + budget
    installed = problem.installed
    if installed is None and settings.limits_changes and not settings.limits_splits:
        installed = Weights(problem.network.weights)
    must_move = _begin(state, problem, settings, installed, shortest > 0, notes)

    bound = 0.0
    if settings.max_delay_s is not None:
        state.bound = bound = lower_bound(problem, min(gap, Settings.gap), began + budget / 4)
    if state.mlu > 0:
        descent = _optimise(state, settings, must_move, keep=installed is not None)
        _simplify(descent, settings, must_move, problem.seed, keep=installed is not None)

    details = describe(
        state, problem.network, shortest, installed is not None or settings.limits_changes
    )
    if settings.max_delay_s is None:
        bound = state.bound
    else:
        details["lower_bound_within_delay"] = state.bound
    notes += _shortfalls(state, settings)
    return Solution(to_paths(state.graph, state.pool), bound, notes, details)


def _begin(
    state: State,
    problem: Problem,
    settings: Settings,
    installed: Routing | None,
    wanted: Bools,
    notes: list[str],
) -> Bools:
    """Lay out the first routing. Return the demands whose installed paths break a limit."""
    if settings.max_delay_s is not None:
        wanted = start.limit_delay(state, problem.network, wanted, settings.max_delay_s)
    paths = None if installed is None else _installed_paths(problem, installed, wanted)
    if paths is None:
        if installed is not None:
            trouble = "the installed routing spreads traffic over too many paths to list"
            if settings.limits_changes:
                raise InputError(f"{trouble}, so changes to it cannot be limited")
            notes.append(f"{trouble}: started from shortest paths, and counted moves from those")
        start.take_shortest(state, wanted)
        state.pool.home[:] = state.pool.share
        state.measure()
        return np.zeros(wanted.shape, bool)

    start.take_paths(state, paths)
    start.take_shortest(state, wanted & (census(state.graph, state.pool).paths == 0))
    state.pool.home[:] = state.pool.share
    broken = offenders(state, settings.max_paths, settings.min_share or 0.0)
    if settings.max_delay_s is not None:
        delay_s = path_costs(state.graph, state.pool, state.graph.delay_s)[1]
        broken |= delay_s > state.graph.max_delay_s
    start.take_shortest(state, broken & wanted)
    if (idle := broken & ~wanted).any():
        sources = state.graph.tail[state.pool.link]
        state.pool.share[np.take_along_axis(idle, sources, axis=1)] = 0.0
    state.measure()
    broken &= state.pool.rate_bps > 0
    if settings.max_moved is not None and broken.sum() > settings.max_moved:
        raise InputError(
            f"the installed paths of {broken.sum()} demands break the limits on paths, "
            f"but max_moved is {settings.max_moved}"
        )
    return broken


def _installed_paths(problem: Problem, installed: Routing, wanted: Bools) -> Paths | None:
    try:
        check(problem.network, problem.demands.scaled(0), installed)
    except RoutingError as error:
        raise InputError(f"the installed routing does not fit the network: {error}") from None
    if isinstance(installed, Paths):
        return installed
    return unfold(problem.network, as_splits(problem.network, installed), wanted)


def _converge(state: State, gap: float) -> Descent:
    descent = Descent(state)
    if not descent.run(gap) and not state.late:
        finish(state, gap)
    return descent


def _optimise(state: State, settings: Settings, must_move: Bools, keep: bool) -> Descent:
    """Find a routing that splits freely. `keep` says that the first routing is worth keeping."""
    gap, first_mlu, deadline = settings.tolerance, state.mlu, state.deadline
    if not settings.limits_changes:
        first = copied(state.pool) if keep or deadline < math.inf else None
        descent = _converge(state, gap * _AIM)
        if first and first_mlu <= max(state.mlu, state.bound * (1 + gap) if keep else 0.0):
            state.measure(first)
        return descent

    # A tight bound leaves the whole gap to be spent on changing less.
    first, now = copied(state.pool), time.perf_counter()
    state.deadline = now + (deadline - now) / 3
    descent = _converge(state, min(gap * _AIM, max(gap / 25, Settings.gap)))
    state.deadline = deadline
    tidy.send_home(state, ~must_move, state.bound * (1 + gap * _AIM))
    moved = census(state.graph, state.pool).moved | must_move
    state.pool.freedom[~moved] = FIXED
    most = math.inf if settings.max_moved is None else settings.max_moved
    count = np.count_nonzero(moved & (state.pool.rate_bps > 0))
    if count <= most and not settings.few_changes and first_mlu > state.bound * (1 + gap):
        return descent
    plain, plain_mlu = state.pool, state.mlu
    state.measure(first)
    sparing = free_gradually(state, must_move, min(most, count), gap)
    if count <= most and not state.within(gap) and plain_mlu < state.mlu:
        state.measure(plain)
        return descent
    return sparing


def _simplify(descent: Descent, settings: Settings, must_move: Bools, seed: int, keep: bool) -> None:
    """Apply the limits on splitting, and undo the moves and detours that are of no use."""
    state, gap = descent.state, settings.tolerance
    spare = keep or settings.limits_changes
    ceiling = state.bound * (1 + gap * (1 if settings.limits_changes else _AIM)) if spare else 0.0
    ceiling *= 1 - 1e-9
    tidy.send_home(state, ~must_move, ceiling)
    if settings.limits_splits:
        dive(descent, settings.max_paths, settings.min_share or 0.0, gap)
        reroute(state, gap, seed)
    count = census(state.graph, state.pool)
    tidy.shorten(state, count.moved, ceiling)
    tidy.merge(state, count.moved & (count.paths > 1), 1.0, ceiling)
    tidy.send_home(state, ~must_move, ceiling)
    if settings.min_share is None and settings.max_paths != 1:
        drop_tiny_shares(descent, settings.max_paths, TINY_SHARE, gap)


def _shortfalls(state: State, settings: Settings) -> list[str]:
    """Notes on whatever the answer lacks of what was asked."""
    notes = []
    if not state.within(settings.tolerance * (1 + 1e-6)):
        if settings.limits_splits or settings.max_moved is not None:
            cause = "the bound is for routings without limits on splits and moves"
        else:
            cause = "the time ran out" if state.late else "rounding errors allow no better"
        notes.append(f"a gap of {100 * settings.gap:g}% is not proven: {cause}")
    if settings.min_share is None:
        tiny = offenders(state, None, TINY_SHARE) & (state.pool.freedom != FIXED)
        if count := np.count_nonzero(tiny):
            notes.append(
                f"{count} demands keep a share under {TINY_SHARE:.0%}, as dropping it "
                "would raise MLU; set min_share to forbid that"
            )
    return notes
