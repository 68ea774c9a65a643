"""RLSR on the live network: one learner, fed with the monitor's readings and the reservations."""

from __future__ import annotations

import math
from dataclasses import dataclass

from controller.core import Core
from controller.paths.probing import PacketProber
from controller.paths.request import PathRequest
from controller.places import switch_node
from controller.refusals import ConflictError
from controller.topology import Topology
from pathloom.arrays import Floats
from rl.rlsr import Learner, LinkState, NoPathError, Qos, Request, Route, Settings


@dataclass(frozen=True, eq=False)
class Outlook:
    """A snapshot, with each link's reserved bandwidth and the part of it that is not in use."""

    topology: Topology
    reserved_bps: Floats
    idle_bps: Floats


@dataclass(frozen=True)
class Learned:
    """A route, and the real packets that were spent on it."""

    route: Route
    probes_sent: int = 0
    probes_lost: int = 0


class LiveLearner:
    """Finds one path at a time. Its global Q-table outlasts requests and changes of topology."""

    def __init__(self, core: Core, settings: Settings) -> None:
        self._core = core
        self.learner = Learner(core.topology().network, settings)

    def find(self, request: PathRequest, src: int, dst: int, outlook: Outlook) -> Learned:
        """Learn a path between two nodes, or raise `ConflictError` with why none fits."""
        topology = outlook.topology
        network = topology.network
        wanted = Request(
            src,
            dst,
            request.bandwidth_bps,
            Qos(**request.qos.model_dump()),
            via=[switch_node(topology, name) for name in request.via],
            avoid=[switch_node(topology, name) for name in request.avoid],
            max_delay_s=request.max_delay_s or math.inf,
        )
        measured = self._core.measurements(topology)
        # Only reservations use up room. Other traffic makes a link dear, but one TCP transfer
        # fills any link, and must not lock every request out of it.
        state = LinkState(
            load_bps=measured.load_bps + outlook.idle_bps,
            reserved_bps=outlook.reserved_bps,
            delay_s=measured.delay_s,
            reliability=network.reliability * (1 - measured.loss),
        )
        if self.learner.network is not network:
            self.learner.set_network(network)
        prober = PacketProber(self._core, topology, measured.delay_s)
        try:
            route = self.learner.find(
                wanted,
                state,
                prober=prober if self._core.settings.probes else None,
                remember=not request.dry_run,
            )
        except NoPathError as error:
            raise ConflictError(str(error)) from error
        return Learned(route, prober.sent, prober.lost)
