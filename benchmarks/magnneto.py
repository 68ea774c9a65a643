"""MAGNNETO's shipped model on networks that it never saw.

python benchmarks/magnneto.py zoo [--part 1/4] [--keep FILE]   against weight-search at 1 s
python benchmarks/magnneto.py actions [--every N]              n = 1, 2, 5 and 10
python benchmarks/magnneto.py large DATA [--seeds N]           against TabuIGPWO at 10 s
python benchmarks/magnneto.py messages [DATA]                  bytes on each link

DATA holds REPETITA's NAME.graph and NAME.demands, or NAME.0000.demands. `zoo` can be run in parts:
with --keep, it adds its cases to that file and reports on all that are there.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import pathloom
from pathloom import Demands, Network
from pathloom.solving import warm
from rl.learning.files import save_model
from rl.learning.seeds import seeded
from rl.magnneto.config import KIND
from rl.magnneto.curriculum import matrix
from rl.magnneto.gnn import Actor
from rl.magnneto.models import load_actor

TRAFFIC = ("uniform", "gravity")
# REPETITA's TabuIGPWO, stopped at 10 s on one core of an AMD EPYC virtual machine.
TABU_MLU = {
    "VtlWavenet2011": 1.262789,
    "Interoute": 1.781251,
    "DialtelecomCz": 1.234329,
    "Colt": 1.084623,
}


def zoo_networks() -> Iterator[Network]:
    """The Topology Zoo's networks of 11 to 30 nodes. Trees are left out: they offer no choice."""
    for file in sorted(files("topohub").joinpath("data/topozoo").iterdir(), key=str):
        graph = json.loads(file.read_text())
        if 11 <= len(graph["nodes"]) <= min(30, len(graph["edges"])):
            yield pathloom.read_network(f"topozoo/{file.name.removesuffix('.json')}")


def instance(data: Path, name: str) -> tuple[Network, Demands]:
    """One of REPETITA's."""
    network = pathloom.read_network(data / f"{name}.graph")
    return network, pathloom.read_demands(min(data.glob(f"{name}.*demands")), network)


def run(network: Network, demands: Demands, name: str, **options: Any) -> dict[str, Any]:
    """An algorithm's details, with its MLU and its CPU time."""
    warm(name)
    began = time.process_time()
    result = pathloom.solve(network, demands, name, bound=False, **options)
    return {**result.details, "mlu": result.mlu, "cpu_s": time.process_time() - began}


def zoo(args: argparse.Namespace) -> None:
    """Each matrix is scaled so that default OSPF has an MLU of 1."""
    cases = json.loads(args.keep.read_text()) if args.keep and args.keep.exists() else {}
    part, parts = map(int, args.part.split("/"))
    with tempfile.TemporaryDirectory() as folder, seeded(0):
        untrained, architecture = f"{folder}/untrained", load_actor(args.model).architecture
        save_model(untrained, KIND, Actor(architecture), architecture)
        methods: dict[str, tuple[str, dict[str, Any]]] = {
            "weight-search": ("weight-search", {"seconds": 1}),
            "untrained": ("magnneto", {"model": untrained}),
            "trained": ("magnneto", {"model": args.model}),
        }
        for seed, network in list(enumerate(zoo_networks()))[part - 1 :: parts]:
            for traffic in TRAFFIC:
                demands = matrix(network, traffic, seed)
                case = cases.setdefault(traffic, {}).setdefault(network.name, {})
                for label in args.only or methods:
                    name, options = methods[label]
                    case[label] = case.get(label) or run(network, demands, name, **options)
            if args.keep:
                args.keep.write_text(json.dumps(cases))
    rows = []
    for traffic, by_network in cases.items():
        whole = [case for case in by_network.values() if len(case) == len(methods)]
        searched = np.array([1 - case["weight-search"]["mlu"] for case in whole])
        for label in methods if whole else ():
            runs = [case[label] for case in whole]
            gains = np.array([1 - each["mlu"] for each in runs])
            shares = [
                gains.mean(),
                gains.sum() / searched.sum(),
                np.mean(gains >= 0.9 * searched - 1e-9),
            ]
            tries = np.mean([each.get("evaluations", each.get("moves")) for each in runs])
            cpu_s = np.mean([each["cpu_s"] for each in runs])
            rows.append([traffic, label, len(runs), *np.multiply(shares, 100), round(tries), cpu_s])
    headers = ["traffic", "method", "networks", "improvement %", "% of the search's"]
    print(
        tabulate(rows, [*headers, "% of networks at 90%", "evaluations", "CPU s"], floatfmt=".2f")
    )


def actions(args: argparse.Namespace) -> None:
    """The episode is shortened in proportion to n, as in the paper's Figure 3."""
    networks = list(enumerate(zoo_networks()))[:: args.every]
    cases = [(net, matrix(net, traffic, seed)) for seed, net in networks for traffic in TRAFFIC]
    rows = []
    for count in 1, 2, 5, 10:
        runs = [run(*case, "magnneto", actions=count, model=args.model) for case in cases]
        means = [np.mean([each[key] for each in runs]) for key in ("mlu", "evaluations", "cpu_s")]
        rows.append([count, len(networks), 100 * (1 - means[0]), round(means[1]), means[2]])
    print(
        tabulate(rows, ["n", "networks", "improvement %", "evaluations", "CPU s"], floatfmt=".2f")
    )


def large(args: argparse.Namespace) -> None:
    """The paper's four large networks, with default settings."""
    rows = []
    for name, tabu_mlu in TABU_MLU.items():
        case = instance(args.data, name)
        runs = [run(*case, "magnneto", seed=seed, model=args.model) for seed in range(args.seeds)]
        mlus, cpu_s = [each["mlu"] for each in runs], max(each["cpu_s"] for each in runs)
        figures = runs[0]["starting_mlu"], tabu_mlu, np.median(mlus), max(mlus), cpu_s
        rows.append([name, len(case[0].nodes), *figures])
    headers = ["network", "nodes", "ECMP", "TabuIGPWO", "median", "worst seed", "most CPU s"]
    print(tabulate(rows, headers, floatfmt=".3f"))


def messages(args: argparse.Namespace) -> None:
    """One episode. Every step sends the same bytes, so the large networks take only a few."""
    networks = map(pathloom.read_network, ("nsfnet", "sndlib/nobel-germany", "geant"))
    cases = [(network, matrix(network, "gravity", 0), 2.0) for network in networks]
    cases += [(*instance(args.data, name), 0.03) for name in TABU_MLU if args.data]
    rows = []
    for network, demands, length in cases:
        options = {"episodes": 1, "length": length, "model": args.model, "bound": False}
        apart = pathloom.solve(network, demands, "magnneto", distributed=True, **options)
        batched = pathloom.solve(network, demands, "magnneto", **options)
        costs = apart.details
        sizes = costs["state_bytes_per_link_step"], costs["logit_bytes_per_link_step"]
        step_ms = 1e3 * costs["seconds_per_agent"] / (costs["evaluations"] - 1)
        same = apart.routing.to_json() == batched.routing.to_json()
        rate = costs["link_overhead_bytes_per_s"] / 1e6
        rows.append([network.name, len(network.links), *map(round, sizes), step_ms, rate, same])
    headers = ["network", "links", "state B/step", "logit B/step", "agent ms/step", "MB/s"]
    print(tabulate(rows, [*headers, "same weights"], floatfmt=".2f"))


def main() -> None:
    """Run the part that is named."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["zoo", "actions", "large", "messages"])
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--model", help="a model file, in place of the shipped one")
    parser.add_argument("--part", default="1/1")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--only", nargs="+", choices=["weight-search", "untrained", "trained"])
    parser.add_argument("--every", type=int, default=8, help="take every Nth network")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    if args.what == "large" and args.data is None:
        parser.error("large needs DATA")
    {"zoo": zoo, "actions": actions, "large": large, "messages": messages}[args.what](args)


if __name__ == "__main__":
    main()
