"""The demo: overload Abilene under ECMP, then route the same traffic with RLSR-Routing."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pathloom import Demands, Network, Weights, evaluate, read_network, solve
from pathloom.algorithm import Progress
from pathloom.arrays import Floats
from pathloom.client import Client
from pathloom.generators import scale_to_ecmp
from pathloom.units import format_rate, format_time
from topologies.control import why_no_framework
from topologies.lab import Lab
from topologies.measurement import TrafficReport
from topologies.traffic import Traffic

ECMP_MLU = 1.26
MAX_RATE_BPS = 5e6


@dataclass(frozen=True)
class Phase:
    """What was measured under one algorithm. `load_error` is a share of a link's capacity."""

    algorithm: str
    planned_mlu: float
    mlu: float
    loss: float
    goodput_bps: float
    delay_s: float
    load_error: float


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
    with Lab(network, max_rate_bps=MAX_RATE_BPS) as lab:
        say(f"Starting the controller on {framework} ...")
        # The closed loop would replace ECMP before it has been measured.
        controller = lab.start_controller("rlsr", framework=framework, env={"PATHLOOM_AUTO": "0"})
        with Client(controller.url) as client:
            client.wait_for(switches=len(network.nodes), links=len(network.links))
            lab.wait_ready()
            say("Every host reaches every other.")
            with Traffic(lab, demands) as traffic:
                say(f"Measuring ECMP for {duration_s:g} s ...")
                planned = evaluate(network, demands, Weights(network.weights)).load_bps
                before = _phase("ecmp", network, planned, traffic.measure(duration_s, 1.0), say)
                say("Asking for RLSR's paths: POST /v1/optimize ...")
                answer = _optimize(client, network, demands)
                say(
                    f"  {len(answer['routing']['paths'])} paths learned in "
                    f"{format_time(answer['seconds'])}, and installed as segment lists."
                )
                say(f"Measuring RLSR for {duration_s:g} s ...")
                planned = np.array([link["load_bps"] for link in answer["links"]])
                after = _phase("rlsr", network, planned, traffic.measure(duration_s, 1.0), say)
        return Outcome(lab.dataplane, scale, answer["lower_bound"], [before, after])


def on_model(duration_s: float, say: Progress) -> Outcome:
    """Run the demo on the model. Loss is what links are offered beyond their capacity."""
    network, demands, scale = scenario(say)
    phases = []
    for name in ("ecmp", "rlsr"):
        result = solve(network, demands, name)
        loss = np.maximum(result.load_bps - network.capacity_bps, 0).sum() / demands.total_bps
        delay_s = result.load_bps @ network.delay_s / demands.total_bps
        goodput_bps = demands.total_bps * (1 - loss)
        phases.append(Phase(name, result.mlu, min(result.mlu, 1), loss, goodput_bps, delay_s, 0.0))
    return Outcome("simulator", scale, result.lower_bound or 0.0, phases)


def _optimize(client: Client, network: Network, demands: Demands) -> dict[str, Any]:
    names = network.names
    pairs = [
        (names[src], names[dst], rate) for src, dst, rate in zip(*demands.pairs(), strict=True)
    ]
    return client.optimize(pairs, "rlsr")


def _phase(
    name: str, network: Network, planned_bps: Floats, seen: TrafficReport, say: Progress
) -> Phase:
    for note in seen.notes:
        say(f"  warning: {note}")
    say(f"  {seen.loss:.2%} of packets lost, and the busiest link is {seen.mlu:.0%} full.")
    return Phase(
        algorithm=name,
        planned_mlu=float((planned_bps / network.capacity_bps).max()),
        mlu=seen.mlu,
        loss=seen.loss,
        goodput_bps=seen.goodput_bps,
        delay_s=seen.delay_s or 0.0,
        load_error=float(
            (
                np.abs(seen.load_bps - np.minimum(planned_bps, network.capacity_bps))
                / network.capacity_bps
            ).max()
        ),
    )
