"""The demo: overload Abilene under ECMP, then route the same traffic with RLSR-Routing."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pathloom import (
    Demands,
    Network,
    Routing,
    Weights,
    evaluate,
    read_network,
    routing_from_json,
    solve,
)
from pathloom.algorithm import Progress
from pathloom.client import Client
from pathloom.generators import scale_to_ecmp
from pathloom.simulator import Options, simulate
from pathloom.units import format_rate, format_time
from topologies.control import why_no_framework
from topologies.lab import Lab
from topologies.measurement import TrafficReport
from topologies.traffic import Traffic

ECMP_MLU = 1.26
MAX_RATE_BPS = 5e6
_QUEUE_S = 0.1
_PACKETS = Options(arrivals="constant", packet_bytes=1514, queue_s=_QUEUE_S)
_SETTLE_S = 1.0
_SIMULATED_S = 60.0


@dataclass(frozen=True)
class Phase:
    """What was measured under one algorithm. `load_error` is a share of a link's capacity."""

    algorithm: str
    planned_mlu: float
    mlu: float
    loss: float
    goodput_bps: float
    delay_s: float
    load_error: float | None


@dataclass(frozen=True)
class Outcome:
    """Both phases, and the factor by which rates were scaled down for them."""

    dataplane: str
    scale: float
    lower_bound: float
    phases: list[Phase]

    def to_json(self) -> dict[str, Any]:
        """The object that `pathloom demo --json` prints."""
        return asdict(self)


def scenario(say: Progress) -> tuple[Network, Demands, float]:
    """Abilene and its demands at rates that one machine can forward, and the factor applied."""
    real = read_network("abilene")
    scale = MAX_RATE_BPS / float(real.capacity_bps.max())
    network = real.scaled(scale)
    assert network.demands is not None
    demands = scale_to_ecmp(network, network.demands, ECMP_MLU)
    say(
        f"Abilene: {len(network.nodes)} switches, with links scaled down {1 / scale:.0f} times to "
        f"{format_rate(MAX_RATE_BPS)}.\nIts {len(demands)} published demands add up to "
        f"{format_rate(demands.total_bps)}, and ECMP offers its busiest link {ECMP_MLU:.0%}."
    )
    return network, demands, scale


def in_lab(duration_s: float, framework: str | None, say: Progress) -> Outcome:
    """Run the demo on real switches, with the controller as a process that is driven by REST."""
    network, demands, scale = scenario(say)
    framework = framework or ("os-ken" if why_no_framework("ryu") else "ryu")
    say("Starting Mininet and Open vSwitch ...")
    with Lab(network, max_rate_bps=MAX_RATE_BPS, queue_s=_QUEUE_S) as lab:
        say(f"Starting the controller on {framework} ...")
        # Left to itself, the controller would mend the congestion before it could be measured.
        controller = lab.start_controller("rlsr", framework=framework, env={"PATHLOOM_AUTO": "0"})
        with Client(controller.url) as client:
            client.wait_for(switches=len(network.nodes), links=len(network.links), timeout_s=120)
            lab.wait_ready()
            say("Every host reaches every other.")
            with Traffic(lab, demands) as traffic:
                say(f"Measuring ECMP for {duration_s:g} s ...")
                before = traffic.measure(duration_s, _SETTLE_S)
                _tell(before, say)
                say("Asking for RLSR's paths: POST /v1/optimize ...")
                answer = client.optimize(_by_name(network, demands), "rlsr")
                learned = routing_from_json(answer["routing"])
                say(
                    f"  {len(answer['routing']['paths'])} paths learned in "
                    f"{format_time(answer['seconds'])}, and installed as segment lists."
                )
                say(f"Measuring RLSR for {duration_s:g} s ...")
                after = traffic.measure(duration_s, _SETTLE_S)
                _tell(after, say)
        dataplane = lab.dataplane
    runs = [("ecmp", Weights(network.weights), before), ("rlsr", learned, after)]
    phases = [_phase(name, network, demands, routing, seen) for name, routing, seen in runs]
    return Outcome(dataplane, scale, answer["lower_bound"], phases)


def on_model(say: Progress) -> Outcome:
    """Run the demo in the packet simulator."""
    network, demands, scale = scenario(say)
    results = [solve(network, demands, name) for name in ("ecmp", "rlsr")]
    phases = [_phase(r.algorithm, network, demands, r.routing, None) for r in results]
    return Outcome("simulator", scale, results[0].lower_bound or 0.0, phases)


def _by_name(network: Network, demands: Demands) -> list[tuple[str, str, float]]:
    rows = zip(*demands.pairs(), strict=True)
    return [(network.names[src], network.names[dst], rate) for src, dst, rate in rows]


def _tell(seen: TrafficReport, say: Progress) -> None:
    for note in seen.notes:
        say(f"  warning: {note}")
    say(f"  {seen.loss:.2%} of packets lost, and the busiest link is {seen.mlu:.0%} full.")


def _phase(
    name: str, network: Network, demands: Demands, routing: Routing, measured: TrafficReport | None
) -> Phase:
    # A full link drops packets and so lightens the links after it. The simulator knows that.
    predicted = simulate(network, demands, routing, _PACKETS, duration_s=_SIMULATED_S)
    seen = measured or predicted
    error = np.abs(seen.load_bps - predicted.load_bps) / network.capacity_bps
    return Phase(
        algorithm=name,
        planned_mlu=evaluate(network, demands, routing).mlu,
        mlu=seen.mlu,
        loss=seen.loss,
        goodput_bps=seen.goodput_bps,
        delay_s=seen.delay_s or 0.0,
        load_error=float(error.max()) if measured else None,
    )
