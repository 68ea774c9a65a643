"""Where a step is measured: in the fluid model, in the packet simulator, or on real switches."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pathloom.algorithm import find_lab
from pathloom.model.arrays import Bools, Floats
from pathloom.model.demands import Demands
from pathloom.model.network import Network
from pathloom.model.observed import TrafficReport
from pathloom.model.routing import Routing
from pathloom.model.shortest import distances
from pathloom.simulator import Options, Simulation
from rl.envs import fluid
from rl.envs.actions import Actions
from rl.envs.fluid import PACKET_BYTES, QUEUE_S, Figures
from rl.envs.scenario import Scenario, remains, say
from rl.envs.settings import Settings

# A step is measured for as long as a typical link takes to send this many packets.
_SIMULATED_PACKETS = 4000
_REAL_PACKETS = 250
_LONGEST_REAL_S = 3.0
# Open vSwitch's cache of flows follows a new routing this much later.
_CACHE_S = 0.05
# A window that ran this much too long saw the machine pause, and is measured again.
_OVERTIME = 0.03
_TICKS_S = 0.01
_MOST_WINDOWS = 3


class Model:
    """Measures `actions` in a `scenario`. The other back ends replace `measure`."""

    def __init__(self, settings: Settings, scenario: Scenario, actions: Actions) -> None:
        self._settings, self._scenario, self._actions = settings, scenario, actions
        self._network = scenario.network
        self._scale = min(1.0, settings.max_rate_bps / float(self._network.capacity_bps.max()))

    def begin(self, seed: int) -> None:
        """Get ready for an episode."""

    def measure(self, actions: Floats, matrices_bps: Floats, up: Bools) -> Figures:
        """The figures of each episode's action, under its matrix, with its links up."""
        carry = self._actions.carrier(actions, up)
        return fluid.figures(self._network, self._scale, carry, matrices_bps)

    def close(self) -> None:
        """Release what `begin` took."""


class _Packets(Model, ABC):
    """A back end that sends packets, for one episode at a time."""

    def __init__(self, settings: Settings, scenario: Scenario, actions: Actions) -> None:
        super().__init__(settings, scenario, actions)
        delays_s = distances(self._network, self._network.delay_s)
        #: A routing seldom takes a packet more than twice as long as it must.
        self._crossing_s = 2 * float(delays_s[np.isfinite(delays_s)].max())

    def _sending_s(self, packets: int) -> float:
        typical_bps = self._scale * float(np.median(self._network.capacity_bps))
        return packets * 8 * PACKET_BYTES / typical_bps

    def measure(self, actions: Floats, matrices_bps: Floats, up: Bools) -> Figures:
        rows = [
            self._play(self._actions.routing(action, working), Demands(matrix), working)
            for action, matrix, working in zip(actions, matrices_bps, up, strict=True)
        ]
        return Figures(*(np.array(column) for column in zip(*rows, strict=True)))

    @abstractmethod
    def _play(self, routing: Routing, demands: Demands, up: Bools) -> tuple[Any, ...]:
        """One row of `Figures`."""


def _row(report: TrafficReport, links: Bools, scale: float) -> tuple[Any, ...]:
    """One row of `Figures`, from a report on these `links` with rates times `scale`."""
    utilization = np.zeros(len(links))
    utilization[links] = report.link_offered_bps / report.network.capacity_bps
    rates = report.offered_bps / scale, report.goodput_bps / scale
    return utilization, *rates, report.loss, report.delay_s or 0.0


class Simulator(_Packets):
    """Each step is a short simulation of its own, measured once its queues have filled."""

    _OPTIONS = Options("constant", PACKET_BYTES, queue_s=QUEUE_S)

    def __init__(self, settings: Settings, scenario: Scenario, actions: Actions) -> None:
        super().__init__(settings, scenario, actions)
        self._slowed: dict[bytes, Network] = {}

    def begin(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def _play(self, routing: Routing, demands: Demands, up: Bools) -> tuple[Any, ...]:
        if (network := self._slowed.get(up.tobytes())) is None:
            network = self._slowed[up.tobytes()] = remains(self._network, up).scaled(self._scale)
        seed, demands = int(self._random.integers(2**32)), demands.scaled(self._scale)
        simulation = Simulation(network, demands, routing, self._OPTIONS, seed=seed)
        seconds = self._settings.step_s or self._sending_s(_SIMULATED_PACKETS)
        simulation.advance(self._crossing_s + seconds / 4)
        return _row(simulation.run(seconds), up, self._scale)


class Switches(_Packets):
    """A lab that starts with the first episode, and stays until `close`."""

    def __init__(self, settings: Settings, scenario: Scenario, actions: Actions) -> None:
        super().__init__(settings, scenario, actions)
        self._labs = find_lab("the back end 'lab'")
        self._bench: Any = None
        self._settle_s = _CACHE_S + self._crossing_s

    def begin(self, seed: int) -> None:
        if self._bench is None:
            series_bps = self._scenario.series_bps
            self._bench = self._labs.Bench(
                self._network,
                max_rate_bps=self._settings.max_rate_bps,
                typical=Demands(series_bps[series_bps.sum(axis=(1, 2)).argmax()]),
                queue_s=QUEUE_S,
                say=say,
                packet_bytes=PACKET_BYTES,
            ).start()
            self._scale = self._bench.lab.scale

    def _play(self, routing: Routing, demands: Demands, up: Bools) -> tuple[Any, ...]:
        seconds = self._settings.step_s or min(self._sending_s(_REAL_PACKETS), _LONGEST_REAL_S)
        down = np.flatnonzero(~up).tolist()
        for _ in range(_MOST_WINDOWS):
            report = self._bench.measure(routing, demands, seconds, self._settle_s, down)
            if report.seconds < seconds + max(_OVERTIME * seconds, _TICKS_S):
                break
        for note in report.notes:
            say(note)
        utilization, *totals = _row(report, np.ones_like(up), 1.0)
        return utilization * up, *totals

    def close(self) -> None:
        if self._bench is not None:
            self._bench.close()
        self._bench = None


BACKENDS: dict[str, type[Model]] = {"model": Model, "simulator": Simulator, "lab": Switches}
