"""Route a whole matrix in the worker, and install the result or keep what was there."""

from __future__ import annotations

from dataclasses import dataclass

from controller.compiler import PlacedRouting
from controller.core import Core
from controller.optimizer.jobs import Solve
from controller.optimizer.request import OptimizeRequest
from controller.optimizer.worker import Worker
from controller.places import find_place, place_node
from controller.reconciler import NotConfirmed
from controller.refusals import UnavailableError
from controller.topology import Topology
from pathloom import Demands, Result, RoutingError

# An algorithm counts as hung after this long beyond its budget. Compiling it takes some of that.
_GRACE_S = 120.0
_NO_BUDGET_S = 600.0


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked routing, and the snapshot whose node and link indices it uses."""

    topology: Topology
    result: Result

    def fits(self, topology: Topology) -> bool:
        """Tell whether the plan was made for just these switches and links."""
        return (self.topology.dpids, self.topology.ends) == (topology.dpids, topology.ends)


class Optimizer:
    """The whole-matrix routing of one controller. Every method may be called from any thread."""

    def __init__(self, core: Core, worker: Worker, algorithm: str) -> None:
        self._core = core
        self._worker = worker
        self._algorithm = algorithm
        self._installing = core.runtime.lock()
        self._installed: tuple[Plan, PlacedRouting | None] | None = None

    @property
    def installed(self) -> Plan | None:
        """The plan that the switches last confirmed, unless an app has set a routing since."""
        with self._installing:
            if self._installed is None:
                return None
            plan, placed = self._installed
            return plan if placed is self._core.placed_routing else None

    def optimize(self, request: OptimizeRequest) -> Plan:
        """Solve the request and, unless it is a dry run, return once the switches have it."""
        names = dict.fromkeys(end for each in request.demands for end in (each.src, each.dst))
        places = {name: find_place(self._core, name) for name in names}
        topology = self._core.topology()
        node = {name: place_node(topology, place) for name, place in places.items()}
        pairs = ((node[each.src], node[each.dst], each.rate_bps) for each in request.demands)
        demands = Demands.from_pairs(len(topology.dpids), pairs)

        algorithm = request.algorithm or self._algorithm
        options = self._core.settings.options if algorithm == self._algorithm else {}
        settings = options | request.settings
        job = Solve(topology.network, demands, algorithm, settings, request.seconds, request.seed)
        timeout_s = (request.seconds or _NO_BUDGET_S) + _GRACE_S
        plan = Plan(topology, self._worker.call(job, timeout_s=timeout_s))
        if not request.dry_run:
            self.install(plan)
        return plan

    def install(self, plan: Plan) -> None:
        """Check a plan and put it in the switches. If they refuse, the earlier one goes back."""
        core, result = self._core, plan.result
        with self._installing:
            before = core.placed_routing
            if not plan.fits(core.topology()):
                raise UnavailableError("the topology changed while the routing was being computed")
            try:
                core.set_routing(plan.topology, result.routing, result.demands).wait()
            except RoutingError as error:
                message = f"{result.algorithm} returned an invalid routing: {error}"
                raise UnavailableError(message) from error
            except NotConfirmed as error:
                core.set_placed_routing(before)
                raise UnavailableError(f"the routing was not installed: {error}") from error
            self._installed = plan, core.placed_routing
