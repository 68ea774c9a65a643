"""`waypoints`: few waypoints for few demands, with ECMP from each to the next."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from pathloom.algorithm import Algorithm, Problem, Solution, setting
from pathloom.errors import InputError
from pathloom.model.arrays import Floats
from pathloom.model.balance import BALANCE_ABOVE, BALANCE_HELP, compare_loads, require_fraction
from pathloom.model.routing import Waypoints, Weights
from pathloom.model.sample import warm_problem
from pathloom.model.waypoints import segment_demands
from pathloom.solvers import optimal, weight_search
from sr.waypoints import guide, search
from sr.waypoints.compiled import Int32s
from sr.waypoints.instance import Instance
from sr.waypoints.scenario import DEFAULT_SEGMENTS, Scenario, require_limits

_TOLL = 0.03
"""The price of a policy, as `state.Measure` has it."""
_FOR_GUIDE = 0.5
"""The most of a search's time that goes to its guide."""
_LEAST_FOR_GUIDE = 5.0
"""A guide takes at least this many times as long as finding all shortest paths."""
_NAMED = 3
_STAGES = 5
"""With weights, the budget is shared out equally among so many searches."""


@dataclass(frozen=True)
class Settings:
    """The settings of `waypoints`."""

    max_segments: int = setting(
        DEFAULT_SEGMENTS, "Most segments for a demand, which is one more than its waypoints."
    )
    max_policies: int | None = setting(None, "Most demands that may have waypoints.")
    optimize_weights: bool = setting(False, "Choose the OSPF weights too.")
    moves: int | None = setting(
        None, "Stop after this many moves. Without --seconds, the default grows with the network."
    )
    balance_above: float = setting(BALANCE_ABOVE, BALANCE_HELP)

    def __post_init__(self) -> None:
        require_limits(self.max_segments, self.max_policies)
        require_fraction(self.balance_above)
        if self.moves is not None and self.moves < 1:
            raise InputError(f"moves must be 1 or more, not {self.moves}")


class _Job:
    """The searches of one solve, which share its budget."""

    def __init__(self, problem: Problem, stages: int) -> None:
        self.problem, self.stages = problem, stages
        self.settings: Settings = problem.settings or Settings()
        self.began, self.done, self.moves = time.perf_counter(), 0, 0
        self.notes: list[str] = []

    def _seconds(self) -> float | None:
        """The time that is left for the present search."""
        if self.problem.seconds is None:
            return None
        end = self.began + self.problem.seconds * self.done / self.stages
        return max(end - time.perf_counter(), 1e-6)

    def steer(self, start: Waypoints) -> tuple[Waypoints, Floats]:
        """The best waypoints on the weights of `start`, and the links' utilisations."""
        problem, settings = self.problem, self.settings
        self.done += 1
        instance = Instance(
            problem.network, start.weights, [problem.demands], Scenario(settings.max_segments),
            settings.max_policies,
        )  # fmt: skip
        hint = None if len(start) else self._guide(instance, start)
        effort = search.Effort(
            self._seconds(), settings.moves and -(-settings.moves // self.stages)
        )
        found = search.run(
            instance, effort, problem.seed, settings.balance_above, _TOLL,
            instance.paths_of(start) if len(start) else None, guide=hint,
        )  # fmt: skip
        if found.interrupted:
            raise KeyboardInterrupt
        self.moves += found.moves
        self.notes += [note for note in found.notes if note not in self.notes]
        return instance.routings(found.paths)[0], found.utilization

    def _guide(self, instance: Instance, start: Waypoints) -> Int32s | None:
        """The optimum as waypoints, unless the limits or the time rule that out."""
        network, seconds = self.problem.network, (left := self._seconds()) and left * _FOR_GUIDE
        is_limited = self.settings.max_policies is not None or self.settings.max_segments == 1
        if is_limited or (seconds and seconds < _LEAST_FOR_GUIDE * instance.seconds):
            return None
        if not start.is_fractional:
            network = network.with_links(weight=start.weights)
        try:
            return guide.rounded(instance, network, self.problem.demands, seconds)
        except InputError as error:
            self.notes.append(f"the search had no guide from `optimal`: {error}")
            return None

    def reweigh(self, routing: Waypoints) -> Waypoints:
        """The same policies, on weights that suit their segments."""
        self.done += 1
        problem, seconds = self.problem, self._seconds()
        start = None if routing.is_fractional else Weights(routing.weights)
        settings = weight_search.Settings(balance_above=self.settings.balance_above)
        segments = segment_demands(problem.demands, routing)
        found = weight_search.route(
            Problem(problem.network, segments, settings, seconds, problem.seed, start)
        ).routing
        assert isinstance(found, Weights)
        return Waypoints.of(found.weights, routing)


def route(problem: Problem) -> Solution:
    """Improve on the installed weights and waypoints, or else on the network's own weights."""
    network, installed = problem.network, problem.installed
    settings: Settings = problem.settings or Settings()
    start = Waypoints.of(network.weights)
    if isinstance(installed, Weights | Waypoints) and len(installed.weights) == len(network.links):
        start = installed if isinstance(installed, Waypoints) else Waypoints.of(installed.weights)
    job = _Job(problem, _STAGES if settings.optimize_weights else 1)
    best, best_loads = job.steer(start)
    if settings.optimize_weights:
        # First the weights do all that they can alone. Then they follow the best waypoints.
        for afresh in (True, False):
            found, loads = job.steer(job.reweigh(Waypoints.of(start.weights) if afresh else best))
            if compare_loads(loads, best_loads, settings.balance_above) < 0:
                best, best_loads = found, loads
    details: dict[str, int | str] = {
        "policies": len(best),
        "most_segments": int(np.diff(best.offsets).max(initial=0)) + 1,
        "moves": job.moves,
    }
    if len(best):
        details["largest_policies"] = _largest(problem, best)
    if settings.max_segments == 1 or settings.max_policies == 0:
        job.notes.append("these limits allow no waypoint, so all demands follow ECMP")
    if settings.optimize_weights:
        details["weights_changed"] = int(np.count_nonzero(best.weights != start.weights))
    return Solution(best, None, job.notes, details)


def _largest(problem: Problem, routing: Waypoints) -> str:
    """The policies that steer the most traffic, in words."""
    names, words = problem.network.names, []
    for index in np.argsort(-problem.demands.between(routing.src, routing.dst))[:_NAMED]:
        via = routing.via[routing.offsets[index] : routing.offsets[index + 1]]
        ends = f"{names[routing.src[index]]} -> {names[routing.dst[index]]}"
        words.append(f"{ends} via {', '.join(names[node] for node in via)}")
    if len(routing) > _NAMED:
        words.append(f"and {len(routing) - _NAMED} more (--max-policies limits them)")
    return "; ".join(words)


def _warm() -> None:
    network, demands = warm_problem()
    route(Problem(network, demands, Settings(moves=64)))
    for algorithm in (optimal.ALGORITHM, weight_search.ALGORITHM):
        if algorithm.warm:
            algorithm.warm()


ALGORITHM = Algorithm(route, "Segment routing with few waypoints and policies", Settings, _warm)
