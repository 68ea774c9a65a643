"""NGR against the paper's comparisons, on Topology Zoo networks that it was not tuned on.

python benchmarks/ngr.py failures     # about 5 minutes
python benchmarks/ngr.py balance      # about 3 minutes
"""

import argparse
import time
from collections import Counter

import numpy as np
from tabulate import tabulate

from pathloom import evaluate, generators, read_network, solve
from rl.learning.seeds import one_thread, seeded
from rl.ngr import baselines, labels
from rl.ngr.forwarding import Forwarder
from rl.ngr.model import Model
from rl.ngr.settings import Recipe
from rl.ngr.training import ShortestPaths, fit

NETWORKS = ["Sprint", "Goodnet", "Ibm", "Quest", "AttMpls", "Agis"]
DRAWS = 10


def held_out_failures(network, graph):
    """Distinct sets of 1 to 5 cables that training never draws, and that split nothing off."""
    rng = np.random.default_rng(1)
    for count in range(1, 6):
        found = {}
        for _ in range(3000):
            up = labels.draw_failures(network, count, "test", rng)
            hops = labels.hop_counts(network, graph.usable(up))
            if len(found) < DRAWS and not up.all() and np.isfinite(hops).all():
                found[up.tobytes()] = up, hops
        yield from found.values()


def trained(kind, network):
    began = time.process_time()
    with seeded(0):
        trainer = kind(network, Recipe(task="shortest"))
    fit(trainer)
    return trainer, time.process_time() - began


def failures(name):
    network = read_network(f"topozoo/{name}")
    (ngr, seconds), (gqnn, _) = trained(ShortestPaths, network), trained(baselines.Gqnn, network)
    with seeded(0):
        untrained = Model(ngr.architecture)
    count = len(network.nodes)
    pairs = [(a, b) for a in range(count) for b in range(count) if a != b]
    total, fates, stale = Counter(), Counter(), Counter()
    for up, hops in held_out_failures(network, ngr.graph):
        total["sets"] += 1
        for pair, walk in Forwarder(ngr.model, ngr.graph, up).walks(pairs).items():
            total.update(packets=1, arrived=int(walk.arrived), reversals=walk.reversals)
            total["expansion"] += len(walk.links) / hops[pair] - 1
        for pair, walk in Forwarder(untrained, ngr.graph, up).walks(pairs).items():
            total["untrained"] += len(walk.links) / hops[pair] - 1
        fates.update(baselines.gqnn_fates(Forwarder(gqnn.model, gqnn.graph, up), pairs))
        stale.update(baselines.unrepaired_fates(network, up, pairs))
    packets = total["packets"]
    return {
        "network": name,
        "nodes": count,
        "failure sets": total["sets"],
        "training CPU s": seconds,
        "delivered %": 100 * total["arrived"] / packets,
        "expansion %": 100 * total["expansion"] / packets,
        "untrained %": 100 * total["untrained"] / packets,
        "reversals": total["reversals"] / packets,
        "GQNN loops %": 100 * fates["loop"] / packets,
        "GQNN dead ends %": 100 * fates["dead end"] / packets,
        "unrepaired lost %": 100 * stale["dead end"] / packets,
    }


def balance(name):
    network = read_network(f"topozoo/{name}")
    rows = []
    for draw in (generators.gravity, generators.uniform):
        demands = draw(network, 1)
        began = time.process_time()
        result = solve(network, demands, "ngr")
        seconds = time.process_time() - began
        unsplit = solve(network, demands, "optimal", max_paths=1, seconds=1).mlu
        unsplit = min(unsplit, result.details["label_mlu"])
        rows.append({
            "network": name,
            "traffic": draw.__name__,
            "CPU s": seconds,
            "labelled path %": 100 * result.details["accuracy"],
            "NGR": result.mlu,
            "best unsplit": unsplit,
            "above it %": 100 * (result.mlu / unsplit - 1),
            "PEFT": evaluate(network, demands, baselines.peft(network, demands)).mlu,
            "optimum": result.lower_bound,
        })  # fmt: skip
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["failures", "balance"])
    parser.add_argument("networks", nargs="*", default=NETWORKS)
    options = parser.parse_args()
    rows = []
    with one_thread():
        for name in options.networks:
            rows += [failures(name)] if options.task == "failures" else balance(name)
    figures = [key for key, value in rows[0].items() if isinstance(value, float)]
    rows.append({"network": "mean"} | {key: np.mean([row[key] for row in rows]) for key in figures})
    print(tabulate(rows, "keys", floatfmt=".3f"))


if __name__ == "__main__":
    main()
